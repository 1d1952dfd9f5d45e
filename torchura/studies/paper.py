"""The numerical figures of the paper, with simulation beside theory."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats
import torch

from torchura._core.files import plain, write_csv
from torchura._core.tensors import row_energy
from torchura.detectors import AMP, SeparatedAMP, linear_mmse
from torchura.evaluation.measure import evaluate
from torchura.evaluation.reports.figures import AXIS_LABELS, network_map, rate_panel, tradeoff_panel
from torchura.evaluation.reports.panels import Panel, Series, draw, measured_series, save_figures
from torchura.evaluation.reports.report import Metric
from torchura.evaluation.reports.summary import describe_network
from torchura.system import GaussianCodebook, Scenario, SlotDataset
from torchura.system.scenarios import hexagonal, wyner
from torchura.theory import genie_mmse, predict

_WYNER_ITERATIONS, _HEXAGONAL_ITERATIONS = 20, 10
_TRAJECTORIES = 10
# The paper's 10 dB gives errors too rare to count. At these SNRs they are near 1e-2, as it reports.
_WYNER_LOW_DB, _HEXAGONAL_LOW_DB = -15, -22
_RARE_LENGTH, _RARE_SLOTS = 128, 1500  # at the paper's length, the weights would take hours


def _mse_by_iteration(scenario: Scenario, iterations: int, title: str) -> list[Panel]:
    steps = range(1, iterations + 1)
    panel = Panel("Iteration", AXIS_LABELS["mse"], title=title)
    for seed in range(_TRAJECTORIES):
        codebook = GaussianCodebook(scenario, seed)
        y, x, _ = SlotDataset(scenario, codebook, 1, seed)[0]
        errors = AMP(scenario, codebook, iterations)(y, truth=x).squared_error / scenario.length
        panel.series.append(Series(f"{_TRAJECTORIES} independent slots", steps, errors.tolist(), "trace"))
    panel.series.append(Series("state evolution", steps, predict(scenario, iterations).mse.tolist(), colour=2))
    return [panel]


def _separated() -> list[Panel]:
    fine, coarse = np.linspace(0, 1, 21).tolist(), [0.0, 0.1, 0.25, 0.5, 0.75, 1.0]
    codebook, panels = GaussianCodebook(wyner()), []
    for snr_db in (10, _WYNER_LOW_DB):
        panel = Panel("Crosstalk", "Missed-detection rate, with MD = FA", title=f"Wyner, SNR {snr_db} dB")
        for colour, (name, kind) in enumerate((("centralised", AMP), ("separated", SeparatedAMP))):
            theory = partial(predict, iterations=_WYNER_ITERATIONS, algorithm="amp" if kind is AMP else "separated")
            rates = [float(theory(wyner(snr_db, crosstalk=value)).md) for value in fine]
            panel.series.append(Series("state evolution", fine, rates, colour=colour, name=name))
            if snr_db == _WYNER_LOW_DB:
                reports = [
                    evaluate(
                        kind(scenario, codebook, _WYNER_ITERATIONS), SlotDataset(scenario, codebook, 128), theory=False
                    )
                    for scenario in (wyner(snr_db, crosstalk=value) for value in coarse)
                ]
                panel.series.append(measured_series(name, coarse, [each.metrics["md"] for each in reports], colour))
        panels.append(panel)
    return panels


def _tradeoff() -> list[Panel]:
    codebook, panels = GaussianCodebook(hexagonal()), []
    for snr_db, slots in ((10, _TRAJECTORIES), (_HEXAGONAL_LOW_DB, 32)):
        scenario = hexagonal(snr_db)
        panel = tradeoff_panel(evaluate(AMP(scenario, codebook), SlotDataset(scenario, codebook, slots)))
        panel.title = f"Hexagonal, received SNR {snr_db} dB" + (f"\n{panel.title}" if panel.title else "")
        panels.append(panel)
    return panels


def _rare_misses() -> list[Panel]:
    network = partial(wyner, length=_RARE_LENGTH, codewords=_RARE_LENGTH)
    fine, coarse = np.arange(-10, 14.1, 0.5).tolist(), [-10, -6, -2, 2, 6, 10, 14]
    codebook, measured = GaussianCodebook(network(), unit_norm=True), []
    for scenario in map(network, coarse):
        detector, slots = AMP(scenario, codebook, _WYNER_ITERATIONS), SlotDataset(scenario, codebook, _RARE_SLOTS)
        measured.append(evaluate(detector, slots, rare=True, theory=False).metrics["md"])
    predicted = [float(predict(network(db), _WYNER_ITERATIONS).md) for db in fine]
    series = [measured_series("AMP", coarse, measured), Series("state evolution", fine, predicted, name="AMP")]
    title = f"Wyner, $L = N_u = {_RARE_LENGTH}$, thresholds for MD = FA"
    return [Panel("SNR (dB)", AXIS_LABELS["md"], series, title)]


def _channel_error() -> list[Panel]:
    fine, coarse = np.arange(-30, 20.1, 2).tolist(), [-30, -22, -15, -10, 0, 10, 20]
    codebook, antennas = GaussianCodebook(hexagonal()), hexagonal().total_antennas
    measured, measured_genie = [], []
    for scenario in map(hexagonal, coarse):
        slots = SlotDataset(scenario, codebook, 4)
        measured.append(evaluate(AMP(scenario, codebook), slots, theory=False).metrics["mse_detected"])
        errors = [row_energy(linear_mmse(scenario, codebook, y, active) - x)[active] for y, x, active in iter(slots)]
        measured_genie.append(_mean_over_users(errors))
    series = [
        measured_series("AMP", coarse, measured),
        Series("state evolution", fine, plain([predict(hexagonal(db)).mse_detected for db in fine]), name="AMP"),
        measured_series("genie", coarse, measured_genie, 1),
        Series("asymptotic", fine, [float(genie_mmse(hexagonal(db))) for db in fine], "theory", 1, name="genie"),
    ]
    for each in series:
        each.y = [value and value / antennas for value in each.y]
        each.low, each.high = (ends and [end and end / antennas for end in ends] for ends in (each.low, each.high))
    return [Panel("Received SNR (dB)", "MSE of a detected channel, per antenna", series, "Hexagonal")]


def _mean_over_users(slots: list[torch.Tensor]) -> Metric:
    """With a 95% interval from the scatter between the slots."""
    means = np.array([float(errors.mean()) for errors in slots])
    mean = float(torch.cat(slots).mean())
    return Metric(mean, *scipy.stats.t.interval(0.95, len(means) - 1, mean, scipy.stats.sem(means)))


def _rates() -> list[Panel]:
    codebook, panels = GaussianCodebook(hexagonal()), []
    for colour, antennas in enumerate((2, 8)):
        scenario = hexagonal(antennas=antennas)
        report = evaluate(AMP(scenario, codebook), SlotDataset(scenario, codebook, 64), cluster_size=3)
        panels.append(rate_panel(report, f"M = {antennas}", colour))
    panels[0].series += panels[1].series
    panels[0].title = "Hexagonal, received SNR 10 dB, clusters of 3"
    return panels[:1]


_CURVES: dict[str, Callable[[], list[Panel]]] = {
    "wyner_mse": lambda: _mse_by_iteration(wyner(), _WYNER_ITERATIONS, "Wyner, SNR 10 dB"),
    "separated": _separated,
    "hexagonal_mse": lambda: _mse_by_iteration(hexagonal(), _HEXAGONAL_ITERATIONS, "Hexagonal, received SNR 10 dB"),
    "tradeoff": _tradeoff,
    "rare_misses": _rare_misses,
    "channel_error": _channel_error,
    "rates": _rates,
}


def reproduce_figure(name: str, out: Path, formats: Sequence[str]) -> None:
    """Write the figure in each format, and its points as NAME.csv."""
    if name == "network":
        save_figures({name: network_map(plain(describe_network(hexagonal())))}, out, formats)
        return
    panels = _CURVES[name]()
    rows = (
        (panel.title, series.title, *point)
        for panel in panels
        for series in panel.series
        for point in zip(
            series.x, series.y, *(ends or [None] * len(series.y) for ends in (series.low, series.high)), strict=True
        )
        if point[1] is not None
    )
    write_csv(out / f"{name}.csv", ("panel", "series", "x", "y", "low", "high"), rows)
    save_figures({name: draw(*panels)}, out, formats)
