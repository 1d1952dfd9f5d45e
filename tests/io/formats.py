"""Writers of the file formats that users bring."""

import h5py
import numpy as np
import scipy.io
import torch


def write_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            stored = values.T
            if np.iscomplexobj(values):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npy": lambda path, variables: np.save(path, next(iter(variables.values()))),
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.pt": lambda path, variables: torch.save({k: torch.tensor(v) for k, v in variables.items()}, path),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": write_matlab_73,
}


def write(folder, name, **variables):
    WRITERS[name](folder / name, variables)
    return folder / name
