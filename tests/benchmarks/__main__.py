"""`make bench`: all figures from one run."""

import platform

import numpy as np
import torch

from tests.benchmarks import directions, ep, exported, messages, pursuit, release, scale, speed, taps, traffic, training
from tests.benchmarks.timing import show
from torchura._core.memory import hold_freed_memory

print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, NumPy {np.__version__}")
show("Case", "Measured", "Target")
scale.run()  # first, because a child process inherits its parent's peak memory
hold_freed_memory()  # as the command line does; the baseline shares the process, and gains as much
release.run()
speed.run()
ep.run()
exported.run()
pursuit.run()
messages.run()
training.run()
taps.run()
directions.run()
traffic.run()
