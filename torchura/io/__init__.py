"""Configs, users' arrays and model files."""

from torchura.io.arrays.reader import read_array
from torchura.io.models import load, save

__all__ = ["load", "read_array", "save"]
