"""Measurement beside prediction."""

from torchura.evaluation.measure import Interrupted, evaluate
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.report import Report
from torchura.evaluation.thresholds import calibrate

__all__ = ["Interrupted", "Metric", "Report", "calibrate", "evaluate"]
