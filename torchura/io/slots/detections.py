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
from torchura.system.users import Users

DETECTION_FILES = ("detections.npz", "detections.csv", "detections.mat")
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

    def finish(
        self, out: Path, scenario: Scenario, threshold: torch.Tensor, *, matlab: bool, is_llr: bool, estimated: bool
    ) -> None:
        """The .npz comes last: its presence marks a finished run."""
        labels = {name: self._stored(name) for name in Users._fields if self._path(name).exists()}
        fixed = {"threshold": threshold.cpu(), "activity": scenario.activity, "noise_var": scenario.noise_var}
        if scenario.delays is not None:
            fixed["tap_basis"] = scenario.tap_basis
        if estimated:
            fixed["gains"] = scenario.gains
        mismatched = np.array(self._stored("mismatched"))
        if not mismatched.any():
            self._path("mismatched").unlink()
        # A run has the oldest version that holds it: 2 adds taps and the users' labels, and 3 mismatched slots
        # and gains that were `estimated`.
        version = 3 if estimated or mismatched.any() else 2 if labels or scenario.delays is not None else 1
        for name, value in (fixed | header("detections", version)).items():
            np.save(self._path(name), np.asarray(value))
        npz, table, mat = (out / name for name in DETECTION_FILES)
        paths = sorted(self._scratch.glob("*.npy"))
        columns = _label_columns(labels)
        if mismatched.any():
            columns["mismatched"] = np.broadcast_to(mismatched[:, None].astype(int), self._stored("active").shape)
        titles = ("slot", "location", "codeword", "llr", "posterior", *columns)
        write_csv(table, titles, self._rows(scenario, is_llr, list(columns.values())))
        if matlab:
            import scipy.io

            with atomic(mat) as scratch:
                scipy.io.savemat(scratch, {path.stem: np.load(path, mmap_mode="r") for path in paths})
        with atomic(npz) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for path in paths:
                archive.write(path, path.name)

    def _rows(self, scenario: Scenario, is_llr: bool, labels: list[np.ndarray]) -> Iterator[tuple]:
        for slot, (scores, mask) in enumerate(zip(self._stored("llr"), self._stored("active"), strict=True)):
            rows, score = np.flatnonzero(mask), torch.tensor(scores, dtype=torch.float64)
            location, codeword = locate(scenario, torch.from_numpy(rows))
            posterior = Estimate(score, score).posterior(scenario)[rows].tolist() if is_llr else [None] * len(rows)
            columns = (location.tolist(), codeword.tolist(), scores[rows], posterior)
            for entry in zip(*columns, *(label[slot, rows] for label in labels), strict=True):
                yield slot, *entry

    def _stored(self, name: str) -> np.ndarray:
        """What was appended, always with its slot axis."""
        values = np.load(self._path(name), mmap_mode="r")
        return values if self._leading else values[None]

    def _path(self, name: str) -> Path:
        return self._scratch / f"{name}.npy"


def _label_columns(labels: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each as [slots, N], with a column for each coordinate of the position."""
    columns = {name: values for name, values in labels.items() if name != "position"}
    if "position" in labels:
        coordinates = np.moveaxis(labels["position"], -1, 0)
        columns |= {f"position_{axis}": values for axis, values in zip("xyz", coordinates, strict=False)}
    return columns


def require_matlab_fits(entries: int, dtype: torch.dtype) -> None:
    if entries * dtype.itemsize > _MATLAB_BYTES:
        raise TorchuraError(
            f"x would take {entries * dtype.itemsize / 1e9:.1f} GB, and a .mat file holds 2 GB; drop --mat"
        )
