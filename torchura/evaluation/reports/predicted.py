"""A report that holds the theory alone."""

from torch import nn

from torchura._core.checks import whole
from torchura.evaluation.downlink_rate import downlink_for
from torchura.evaluation.expected import Expected
from torchura.evaluation.own_metrics import Extras
from torchura.evaluation.reports.report import Report
from torchura.evaluation.reports.summary import Summary
from torchura.evaluation.thresholds import OperatingPoint, operating_point
from torchura.system.scenario import Scenario
from torchura.theory.decision import Decision
from torchura.theory.of_detector import Theory


def predicted_report(
    detector: nn.Module,
    truth: Scenario,
    *,
    decision: Decision = "equal_error",
    cluster_size: int | None = None,
    dynamic_clusters: bool = False,
    theory_samples: int | None = None,
    progress: bool = False,
) -> Report:
    """What `evaluate` would predict for this detector on the network `truth`. No slot is decoded."""
    theory, downlink = Theory(detector, truth), downlink_for(truth, cluster_size, dynamic_clusters)
    samples = None if theory_samples is None else whole("theory_samples", theory_samples)
    rule = theory.rule(decision)
    if theory.evolution is None and rule.threshold is None:
        # This detector's own thresholds would take calibration, which decodes.
        baseline = theory.limit(rule, samples)
        point = OperatingPoint(baseline.prediction.threshold, "the Bayes baseline", rule, baseline)
    else:
        point = operating_point(detector, truth, decision, theory_samples=samples, progress=progress)
    expected = Expected(theory, point, downlink, samples, progress)
    return Summary(theory.truth, theory.detector.codebook, decision, point, expected, downlink, Extras(None)).report(
        None
    )
