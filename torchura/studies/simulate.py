"""A config's slots as a data set for other programs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import yaml

from torchura._core.errors import TorchuraError
from torchura._core.files import atomic, plain
from torchura._core.tensors import signal_dtype
from torchura.evaluation.progress import progress_bar
from torchura.io.slots.datasets import require_room, write_dataset
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claimed
from torchura.system.simulation.draws import one_after_another
from torchura.system.simulation.slots import SlotDataset, Split

_BATCH_BYTES = 2**23


def simulate_file(experiment: Experiment, out: Path, split: Split, *, matlab: bool, overwrite: bool) -> list[Path]:
    """Write the slots of a split, and beside them the config that made them. Return those two files."""
    if experiment._messages:
        raise TorchuraError("simulate writes single slots; for frames of long messages use FrameDataset in Python")
    test = experiment.slots
    scenario, codebook = test.scenario, test.codebook
    slots = SlotDataset(scenario, codebook, test.size, test.seed, split=split)
    config = {name: section for name, section in plain(experiment.config).items() if section is not None}
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None)
    facts = {name: np.asarray(getattr(scenario, name)) for name in ("gains", "activity", "codewords", "noise_var")}
    sequence = scenario.sequence or 1  # the slots of each sequence are written one after another
    if scenario.delays is not None:
        facts["tap_basis"] = scenario.tap_basis.numpy()

    entry = signal_dtype(codebook.energy.dtype, scenario.real).itemsize
    slot_bytes = {"Y": entry * scenario.length * scenario.total_antennas, "X": entry * codebook.size * scenario.columns}
    sizes = {name: size * len(slots) * sequence for name, size in (slot_bytes | {"active": codebook.size}).items()}
    sizes["S"] = codebook.dtype.itemsize * codebook.length * codebook.size

    def batches() -> Iterator[dict[str, np.ndarray]]:
        for index in torch.arange(codebook.size).split(max(1, _BATCH_BYTES // (entry * codebook.length))):
            yield {"S": codebook.columns(index.to(codebook.device)).mT.numpy(force=True)}
        step = max(1, _BATCH_BYTES // (sequence * sum(slot_bytes.values())))
        with progress_bar("Simulating", len(slots), shown=True) as show:
            for start in range(0, len(slots), step):
                indices = range(start, min(start + step, len(slots)))
                y, x, active = (part.numpy(force=True) for part in one_after_another(slots.batch(indices)))
                yield {"Y": y, "X": x, "active": active}
                show(indices.stop, "")

    data, beside = out / f"{split}.{'mat' if matlab else 'npz'}", out / f"{split}_config.yaml"
    other_config = beside.is_file() and beside.read_bytes() != text.encode()  # the .npz and the .mat share that file
    with claimed(out, [data.name] + [beside.name] * other_config, overwrite), torch.no_grad():
        require_room(data, sizes)
        write_dataset(data, batches(), facts | {"config": text, "split": split})
        with atomic(beside) as scratch:
            scratch.write_bytes(text.encode())
    return [data, beside]
