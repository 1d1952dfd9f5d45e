"""Writing detections as they come, so that a long recording needs no more memory than a short one."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchura._core.errors import TorchuraError
from torchura._core.files import atomic, header, write_csv
from torchura.detectors.estimate import Estimate, locate
from torchura.system.scenario import Scenario

DETECTION_FILES = ("detections.npz", "detections.csv", "detections.mat")
_VERSION = 1
_MATLAB_BYTES = 2**31 - 2**10


class DetectionWriter:
    """Collects arrays in the folder `scratch`, and turns them into the files of `out` at the end."""

    def __init__(self, scratch: Path, slots: int, single: bool) -> None:
        self._scratch, self._leading = scratch, () if single else (slots,)

    def append(self, **batch: torch.Tensor) -> None:
        """One batch of each array that has a slot axis."""
        for name, tensor in batch.items():
            values, path = np.ascontiguousarray(tensor.numpy(force=True)), self._path(name)
            with path.open("ab") as file:
                if not file.tell():
                    layout = np.lib.format.header_data_from_array_1_0(values)
                    np.lib.format.write_array_header_1_0(file, layout | {"shape": (*self._leading, *values.shape[1:])})
                values.tofile(file)

    def finish(self, out: Path, scenario: Scenario, threshold: torch.Tensor, *, matlab: bool, is_llr: bool) -> None:
        """The .npz comes last: its presence marks a finished run."""
        fixed = {"threshold": threshold, "activity": scenario.activity, "noise_var": scenario.noise_var}
        for name, value in (fixed | header("detections", _VERSION)).items():
            np.save(self._path(name), np.asarray(value))
        npz, table, mat = (out / name for name in DETECTION_FILES)
        paths = sorted(self._scratch.glob("*.npy"))
        write_csv(table, ("slot", "location", "codeword", "llr", "posterior"), self._rows(scenario, is_llr))
        if matlab:
            import scipy.io

            with atomic(mat) as scratch:
                scipy.io.savemat(scratch, {path.stem: np.load(path, mmap_mode="r") for path in paths})
        with atomic(npz) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for path in paths:
                archive.write(path, path.name)

    def _rows(self, scenario: Scenario, is_llr: bool) -> Iterator[tuple]:
        llr, active = (np.atleast_2d(np.load(self._path(name), mmap_mode="r")) for name in ("llr", "active"))
        for slot, (scores, mask) in enumerate(zip(llr, active, strict=True)):
            rows, score = np.flatnonzero(mask), torch.tensor(scores, dtype=torch.float64)
            location, codeword = locate(scenario, torch.from_numpy(rows))
            posterior = Estimate(score, score).posterior(scenario)[rows].tolist() if is_llr else [None] * len(rows)
            for entry in zip(location.tolist(), codeword.tolist(), scores[rows], posterior, strict=True):
                yield slot, *entry

    def _path(self, name: str) -> Path:
        return self._scratch / f"{name}.npy"


def require_matlab_fits(entries: int, dtype: torch.dtype) -> None:
    if entries * dtype.itemsize > _MATLAB_BYTES:
        raise TorchuraError(
            f"x would take {entries * dtype.itemsize / 1e9:.1f} GB, and a .mat file holds 2 GB; drop --mat"
        )
