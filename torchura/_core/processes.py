"""The processes of one run: who started them, each one's rank and device, and how they join."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from torchura._core.errors import TorchuraError, first_line, warn

_Item = TypeVar("_Item")

_JOIN_SECONDS = 600  # importing torch from a cluster's shared disk can take minutes
_UNSURE_JOIN_SECONDS = 30  # for tasks that may never have been started
_FIRST_PORT, _PORTS = 15000, 10000  # below the range from which Linux hands out ports by itself


class Launch(NamedTuple):
    """This process's place among those that a launcher started.

    Attributes:
        launcher: Its name.
        rank: From 0, over all machines.
        local_rank: From 0, on this machine.
        processes: How many there are, over all machines.
        machines: How many machines they run on.
        sure: False if SLURM has reserved several tasks, and does not say whether srun started them.
    """

    launcher: Literal["torchrun", "srun"]
    rank: int
    local_rank: int
    processes: int
    machines: int
    sure: bool = True


def launch() -> Launch | None:
    """How this process was started, or None if no launcher started several."""
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= os.environ.keys():
        processes = _variable("WORLD_SIZE")
        machines = max(1, processes // _variable("LOCAL_WORLD_SIZE", processes))
        found = Launch("torchrun", _variable("RANK"), _variable("LOCAL_RANK"), processes, machines)
    elif "SLURM_PROCID" in os.environ and "LOCAL_RANK" not in os.environ:
        # A batch script sees the tasks that were reserved, though it is one process. Only srun makes a step.
        in_step, rank = "SLURM_STEP_NUM_TASKS" in os.environ, _variable("SLURM_PROCID")
        in_batch_script = not in_step and os.environ.get("ENVIRONMENT") == "BATCH"
        if not rank and (in_batch_script or _in_interactive_shell()):
            return None
        found = Launch(
            "srun",
            rank,
            _variable("SLURM_LOCALID"),
            _variable("SLURM_STEP_NUM_TASKS", _variable("SLURM_NTASKS", 1)),
            _variable("SLURM_STEP_NUM_NODES", _variable("SLURM_NNODES", 1)),
            sure=in_step,
        )
    else:
        return None
    return found if found.processes > 1 else None


def process_layout() -> tuple[int, int]:
    """This process's rank, and the number of processes that have joined."""
    return (dist.get_rank(), dist.get_world_size()) if _joined() else (0, 1)


def is_first_process() -> bool:
    """Whether this process does the writing and the printing. The answer holds before the processes join, too."""
    if _joined():
        return dist.get_rank() == 0
    if started := launch():
        return started.rank == 0
    return not (_variable("LOCAL_RANK") or _variable("NODE_RANK"))  # set in the processes that training starts


def gathered(item: _Item) -> list[_Item]:
    """Every process's item, in the order of their ranks."""
    items: list[Any] = [item] * process_layout()[1]
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items


def find_device(name: str | torch.device) -> torch.device:
    """A device that exists. Plain "cuda" is this process's own GPU."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise TorchuraError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {name!r}")
    if device.type == "cpu":
        return device
    count = torch.cuda.device_count()
    index = _own_gpu(count) if device.index is None else device.index
    if index >= count:
        finds = f"torch {torch.__version__} finds {f'only {count}' if count else 'no CUDA GPU'}"
        if count and device.index is None:
            raise TorchuraError(f"process {index} of this machine has no GPU of its own: {finds}; start fewer")
        raise TorchuraError(f"device '{name}' is not available: {finds}; use 'cpu'")
    return torch.device("cuda", index)


@contextmanager
def process_group(device: str | torch.device | None = None) -> Iterator[None]:
    """Join the other processes for the block, if a launcher started several. It can be nested."""
    joined_here = join_processes(device)
    try:
        yield
    finally:
        if joined_here:
            leave_processes()


def join_processes(device: str | torch.device | None = None, backend: str = "gloo") -> bool:
    """Join the processes that a launcher started, and return whether this call did so.

    Args:
        device: If a GPU, it becomes this process's current one.
        backend: Gloo serves GPUs too, as long as only small objects travel.
    """
    started = launch()
    if started is None or _joined():
        return False
    if (own := find_device(device or "cpu")).type == "cuda":
        torch.cuda.set_device(own)
    if started.launcher == "torchrun":
        dist.init_process_group(backend)
        return True
    host, port = _meeting_point(started)
    wait = timedelta(seconds=_JOIN_SECONDS if started.sure else _UNSURE_JOIN_SECONDS)
    try:
        store = dist.TCPStore(host, port, started.processes, is_master=started.rank == 0, timeout=wait)
    except dist.DistError as error:
        if started.sure or started.rank:
            raise TorchuraError(
                f"the {started.processes} tasks of srun could not meet at {host}:{port} ({first_line(error)}); "
                "set MASTER_ADDR and MASTER_PORT"
            ) from None
        warn(f"SLURM reserved {started.processes} tasks, but only this one runs; start the command with srun")
        return False
    dist.init_process_group(backend, store=store, rank=started.rank, world_size=started.processes)
    return True


def leave_processes() -> None:
    if _joined():
        dist.destroy_process_group()


def _in_interactive_shell() -> bool:
    """Whether this command was typed into the shell of `srun --pty`, whose other tasks will never run it.

    A further srun from that shell inherits the variable. Its task is this very process, or reads from a pipe.
    """
    task = _variable("SLURM_TASK_PID")
    return "SLURM_PTY_PORT" in os.environ and task != os.getpid() and not Path(f"/proc/{task}/fd/0").is_fifo()


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _own_gpu(visible: int) -> int:
    started = launch()
    if started is None:
        return _variable("LOCAL_RANK")
    bound = any(name in os.environ for name in ("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND"))
    # When srun binds a GPU to each task, every task sees its own as number 0.
    return 0 if started.launcher == "srun" and bound and visible == 1 else started.local_rank


def _meeting_point(started: Launch) -> tuple[str, int]:
    """The first machine of the job, and a port that follows from the job's and the step's number."""
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    first = re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).split(",")[0]  # gpu[07-09,12],big3 gives gpu07
    host = os.environ.get("MASTER_ADDR") or (first if started.machines > 1 else "127.0.0.1")
    port = _FIRST_PORT + (_variable("SLURM_JOB_ID") + 101 * _variable("SLURM_STEP_ID")) % _PORTS
    return host, _variable("MASTER_PORT", port)


def _variable(name: str, default: int = 0) -> int:
    value = os.environ.get(name, "").strip()
    if value and not value.isdecimal():
        raise TorchuraError(f"the environment variable {name} must be a whole number, got {value!r}")
    return int(value) if value else default
