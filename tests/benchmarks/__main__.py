"""`make bench`: all figures from one run."""

import platform

import numpy as np
import torch

from tests.benchmarks import scale, speed
from tests.benchmarks.timing import show

print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, NumPy {np.__version__}")
show("Case", "Measured", "Target")
scale.run()  # first, because a child process inherits its parent's peak memory
speed.run()
