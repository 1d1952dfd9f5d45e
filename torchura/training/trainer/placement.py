"""Where a run takes place: its device and its processes, in the terms of Lightning's Trainer."""

import atexit
import os
import sys
from typing import Any, NamedTuple

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchura._core.errors import TorchuraError, warn
from torchura._core.processes import Launch, find_device, join_processes, launch, leave_processes, process_layout
from torchura.training.options import TrainingOptions


class Placement(NamedTuple):
    """This process's device, how many processes train in all, and the launcher that started them, if any."""

    device: torch.device
    processes: int
    launch: Launch | None


def place(options: TrainingOptions, current: torch.device) -> Placement:
    """Settle where to train, or say why the processes asked for cannot run. `current` is the detector's device."""
    started, asked = launch(), options.processes * options.machines
    stays = options.device in (None, current.type) and asked == 1 and started is None
    device = find_device(current if stays else options.device or current.type)
    if started is not None:
        _join(started, asked, device)
        return Placement(device, started.processes, started)
    if device.type == "cuda" and options.processes > (count := torch.cuda.device_count()):
        raise TorchuraError(f"processes is {options.processes}, and each needs a GPU, but this machine has {count}")
    if options.machines > 1 and not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise TorchuraError(
            f"machines is {options.machines}, but only this one runs; start the command with srun, "
            "or with torchrun on each machine"
        )
    if options.processes > 1 and not hasattr(sys.modules["__main__"], "__file__"):
        raise no_script()
    return Placement(device, asked, None)


def trainer_arguments(placement: Placement, options: TrainingOptions) -> dict[str, Any]:
    """The environment is always given. Left to guess it, Lightning would go by SLURM's variables alone."""
    device, processes, started = placement
    own_device: Any = [device.index] if device.type == "cuda" else 1
    self_started = started is None and processes > 1
    return {
        "accelerator": device.type,
        "devices": options.processes if self_started else own_device,
        "num_nodes": options.machines if self_started else processes,
        # The buffers are constant, and a codebook among them can be hundreds of megabytes.
        "strategy": DDPStrategy(broadcast_buffers=False) if processes > 1 else "auto",
        "plugins": [LightningEnvironment() if started is None else _Launched(started.rank)],
    }


def no_script() -> TorchuraError:
    return TorchuraError(
        "training on several processes runs your script once for each, which a notebook or a prompt cannot do; "
        "set processes=1, or train from a script or with `torchura train`"
    )


def _join(started: Launch, asked: int, device: torch.device) -> None:
    count = f"{started.launcher} has {started.processes} processes, and training.processes × machines is {asked}"
    if asked != started.processes:
        if asked > 1 or not started.sure:
            raise TorchuraError(
                f"{count}; set training.processes={started.processes // started.machines} and "
                f"training.machines={started.machines}, or change what {started.launcher} is asked for"
            )
        if started.rank == 0:
            warn(f"{count}; all {started.processes} train together, each on batch_size slots")
    # The group stays, so that an evaluation after the training is shared too.
    if join_processes(device, "nccl" if device.type == "cuda" else "gloo"):
        atexit.register(leave_processes)
    if process_layout()[1] != started.processes:
        raise TorchuraError(f"{asked} processes were asked for, but only this one runs; start the command with srun")


class _Launched(LightningEnvironment):
    """Processes that are already running. Each counts as a machine with one device, however they are spread."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._rank

    def teardown(self) -> None:
        """The launcher's variables stay."""
