"""What the detectors at one setting of a sweep have in common: their codebook, and one baseline."""

from dataclasses import replace

from torch import nn

from torchura.detectors.detector import as_detector
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.predicted import predicted_report
from torchura.evaluation.reports.report import Report
from torchura.studies.experiment import Experiment
from torchura.studies.sweeps.plan import Planned
from torchura.system import Codebook
from torchura.system.codebooks.comparison import same_codebook
from torchura.theory.of_detector import BASELINE_ITERATIONS


def codebook_numbers(points: list[Planned]) -> list[int]:
    """The same number for the same codebook. One that is about to be trained is like no other."""
    configs = [each.experiment.config for each in points]
    from_one_section = all(each["model"] is None and each["codebook"] == configs[0]["codebook"] for each in configs)
    if len(points) == 1 or (from_one_section and not any(each.trains for each in points)):
        return [0] * len(points)
    distinct: dict[int, Codebook] = {}
    numbers: list[int] = []
    for point in points:
        codebook, number = point.experiment.detector.codebook, max(numbers, default=-1) + 1
        if not (point.trains and codebook.is_learned):
            number = next((each for each, seen in distinct.items() if same_codebook(seen, codebook)), number)
            distinct[number] = codebook
        numbers.append(number)
    return numbers


def share_baseline(experiment: Experiment, reports: list[Report]) -> None:
    """Give these reports the baseline of a detector without layers: Bayes AMP after `BASELINE_ITERATIONS`.

    Alone, each has that of its own detector's depth, and those can lie decades apart.
    """
    detector = experiment.detector_for_theory()
    layerless = as_detector(nn.Identity(), experiment.scenario, detector.codebook)
    layerless.score_is_llr = detector.score_is_llr  # which decides whether a given threshold suits the baseline
    shared = predicted_report(layerless, experiment.scenario, **experiment._theory_options)
    for report in reports:
        report.notes.append(
            f"In this sweep, every metric's baseline is Bayes AMP after {BASELINE_ITERATIONS} iterations."
        )
        for name, metric in report.metrics.items():
            report.metrics[name] = replace(metric, baseline=shared.metrics.get(name, Metric()).baseline)
