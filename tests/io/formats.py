"""Writers of the file formats that users bring."""

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch


def write_node(group, name, value):
    """As MATLAB lays out a struct (a dict), a cell (objects), an array of structs (records) and a sparse matrix."""
    kind = "double"
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            write_node(node, field, item)
    elif scipy.sparse.issparse(value):
        node = group.create_group(name)
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"], node["ir"], node["jc"] = in_fields(value.data), value.indices, value.indptr
    elif value.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            write_references(node, field, value[field])
    elif value.dtype == object:
        node, kind = write_references(group, name, value), "cell"
    else:
        kind = {"b": "logical", "i": value.dtype.name}.get(value.dtype.kind, kind)
        kind = "single" if value.real.dtype == np.float32 else kind
        node = group.create_dataset(name, data=in_fields(value.T.astype("u1") if kind == "logical" else value.T))
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_references(group, name, items):
    store = group.file.require_group("#refs#")
    references = [write_node(store, str(len(store)), item).ref for item in items.T.ravel()]
    return group.create_dataset(name, data=np.reshape(references, items.T.shape), dtype=h5py.ref_dtype)


def in_fields(values):
    return np.rec.fromarrays([values.real, values.imag], names="real,imag") if np.iscomplexobj(values) else values


def write_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            write_node(file, name, values)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "a.npy": lambda path, variables: np.save(path, next(iter(variables.values()))),
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.pt": lambda path, variables: torch.save({k: torch.tensor(v) for k, v in variables.items()}, path),
    "a.h5": write_hdf5,
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": write_matlab_73,
}


def write(folder, name, **variables):
    WRITERS[name](folder / name, variables)
    return folder / name
