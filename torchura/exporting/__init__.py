"""A detector as one file that runs without torchura: ONNX, or a program of plain PyTorch."""

from torchura.exporting.comparison import ExportReport
from torchura.exporting.exporter import export

__all__ = ["ExportReport", "export"]
