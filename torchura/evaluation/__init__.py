"""Measurement beside prediction."""

from torchura.evaluation.findings import Metric
from torchura.evaluation.measure import Interrupted, evaluate
from torchura.evaluation.report import Report
from torchura.evaluation.thresholds import calibrate

__all__ = ["Interrupted", "Metric", "Report", "calibrate", "evaluate"]
