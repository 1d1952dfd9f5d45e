"""A detector in one file."""

from torchura.io.models.files import load, require_savable, save

__all__ = ["load", "require_savable", "save"]
