"""Whole experiments, as the command line runs them."""

from torchura.studies.experiment import Experiment

__all__ = ["Experiment"]
