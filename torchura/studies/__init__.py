"""Whole experiments, as the command line runs them."""

from torchura.studies.experiment import Experiment
from torchura.studies.sweeps.run import sweep

__all__ = ["Experiment", "sweep"]
