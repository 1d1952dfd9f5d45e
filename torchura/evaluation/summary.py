"""From a tally and a forecast to a report."""

import platform
from contextlib import suppress
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.files import plain
from torchura._core.version import __version__
from torchura.detectors.linear import LinearMMSE
from torchura.evaluation.downlink import measured_rates
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.report import Metric, Report
from torchura.evaluation.tally import CURVE_THRESHOLDS, Tally
from torchura.evaluation.thresholds import OperatingPoint
from torchura.system.channels import is_correlated, is_gaussian
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.theory.decision import Decision
from torchura.theory.detection import location_weights
from torchura.theory.downlink import downlink_rates
from torchura.theory.genie import genie_mmse
from torchura.theory.prediction import Prediction
from torchura.theory.validity import at_unit_energy

_METRICS = ("md", "fa", "equal_error", "mse", "nmse", "mse_detected", "power_false_alarm")
_CURVES = ("mse_by_iteration", "md_by_location", "fa_by_location", "md_by_threshold", "fa_by_threshold")
_CURVE_POINTS = 48
_THEORY_THRESHOLDS = 0.05 * np.sinh(np.linspace(-8.5, 8.5, 121))  # an LLR's scale may be 0.1 or 100


def summarise(
    detector: nn.Module | None,
    scenario: Scenario,
    codebook: Codebook | None,
    point: OperatingPoint,
    decision: Decision,
    tally: Tally | None,
    *,
    cluster_size: int | None = None,
    dynamic_clusters: bool = False,
    seed: int | None = None,
    partial: bool = False,
) -> Report:
    """Without a tally, the report holds the theory alone."""
    method, explanation, prediction = point.forecast
    chosen = _curve_points(tally)
    thresholds = _THEORY_THRESHOLDS if chosen is None else CURVE_THRESHOLDS[chosen]
    measured = {} if tally is None else _measured(tally, chosen)
    expected = _expected(prediction, thresholds)
    theory = {"method": method, "explanation": explanation, "effective_noise": prediction.effective_noise}
    unit = scenario if codebook is None else at_unit_energy(scenario, codebook)
    if is_gaussian(scenario.channel) and not is_correlated(scenario.channel):
        theory["genie_mmse"] = genie_mmse(unit)

    metrics, curves = list(_METRICS), list(_CURVES)
    if cluster_size is not None:
        metrics.append("rate")
        curves.append("rate_by_location")
        share = location_weights(scenario)[0]
        if tally is not None:
            rates = measured_rates(unit, tally)
            measured |= {"rate_by_location": (rates,), "rate": (share @ rates,)}
        if not dynamic_clusters:
            with suppress(TorchuraError):  # only some predictions have a downlink theory
                downlink = downlink_rates(prediction.scenario, prediction, cluster_size)
                expected |= {"rate_by_location": (downlink.rate,), "rate": (share @ downlink.rate,)}
                theory["rate_genie"] = downlink.rate_genie
    if isinstance(detector, LinearMMSE):
        expected = {name: values for name, values in expected.items() if _is_error_rate(name)}
        theory["explanation"] = f"{explanation} It does not cover the re-estimated channels."

    def entries(name: str) -> list[Metric]:
        columns = ("baseline",) if method == "baseline" else ("predicted", "predicted_error")
        return _metrics(
            dict(zip(("empirical", "low", "high"), measured.get(name, ()), strict=False))
            | dict(zip(columns, expected.get(name, ()), strict=False))
        )

    return Report(
        metrics={name: (entries(name) or [Metric()])[0] for name in metrics},
        curves={name: entries(name) for name in curves},
        curve_thresholds=thresholds.tolist(),
        counts=_counts(tally),
        partial=partial,
        theory=plain(theory),
        decision=plain({"rule": decision, "threshold": point.threshold, "source": point.source}),
        network=plain(describe_network(scenario)),
        seeds={"slots": seed, "codebook": getattr(codebook, "seed", None)},
        versions=_versions(),
    )


def _measured(tally: Tally, chosen: np.ndarray | None) -> dict[str, tuple[Any, ...]]:
    ratios = {name: tally[name] for name in (*_METRICS, *_CURVES) if name in tally.ratios}
    if chosen is not None:
        ratios |= {
            f"{kind}_by_threshold": Ratio(tally.slots, tally[f"{kind}_curve"].sums[:, chosen]) for kind in ("md", "fa")
        }
    measured: dict[str, tuple[Any, ...]] = {"equal_error": tally.equal_error()}
    for name, ratio in ratios.items():
        measured[name] = (ratio.value, *(ratio.rate_interval() if _is_error_rate(name) else ratio.mean_interval()))
    return measured


def _expected(prediction: Prediction, thresholds: np.ndarray) -> dict[str, tuple[Any, ...]]:
    """Each figure with its standard error, if it has one."""
    md, fa = prediction.tradeoff(thresholds)
    errors = prediction.standard_error
    same = ("md", "fa", "mse_detected", "power_false_alarm", "md_by_location", "fa_by_location")
    return {name: (getattr(prediction, name), errors.get(name)) for name in same} | {
        "mse": (prediction.mse[-1], errors["mse"][-1] if errors else None),
        "nmse": (prediction.nmse[-1],),
        "equal_error": (_common_equal_error(prediction),),
        "mse_by_iteration": (prediction.mse, errors.get("mse")),
        "md_by_threshold": (md,),
        "fa_by_threshold": (fa,),
    }


def _metrics(columns: dict[str, Any]) -> list[Metric]:
    """From one value, or one array, for each field of a metric."""
    lists = {key: np.ravel(plain(values)).tolist() for key, values in columns.items() if values is not None}
    return [Metric(**dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)]


def _is_error_rate(name: str) -> bool:
    return name.partition("_")[0] in ("md", "fa", "equal")


def _common_equal_error(prediction: Prediction) -> Tensor:
    """Close in on the crossing of MD and FA, on grids even in asinh."""
    low, high = -12.0, 12.0
    for _ in range(8):
        grid = torch.linspace(low, high, 9, dtype=torch.float64)
        md, fa = prediction.tradeoff(grid.sinh())
        after = int((md < fa).sum().clamp(1, 8))
        low, high = float(grid[after - 1]), float(grid[after])
    return (md + fa)[after - 1 : after + 1].mean() / 2


def _curve_points(tally: Tally | None) -> np.ndarray | None:
    """Thresholds at which both kinds of error were seen, evenly spaced along the curve on log axes."""
    if tally is None:
        return None
    md, fa = tally["md_curve"].value, tally["fa_curve"].value
    seen = np.flatnonzero((md > 0) & (fa > 0))
    if not len(seen):
        return None
    along = np.log(md[seen] / fa[seen])
    picks = np.searchsorted(along, np.linspace(along[0], along[-1], _CURVE_POINTS))
    return seen[np.unique(picks.clip(max=len(seen) - 1))]


def _counts(tally: Tally | None) -> dict[str, int]:
    names = ("slots", "diverged", "rescued", "active", "idle", "missed", "false_alarms")
    if tally is None:
        return dict.fromkeys(names, 0)
    active, idle = (round(tally[name].sums[1]) for name in ("md", "fa"))
    values = (tally.slots, tally.count("diverged"), 0, active, idle, tally.count("md"), tally.count("fa"))
    return dict(zip(names, values, strict=True))


def describe_network(scenario: Scenario) -> dict[str, Any]:
    sizes = ("gains", "activity", "codewords", "length", "antennas", "noise_var", "real")
    places = ("locations", "radio_units", "tiles")
    return {
        "description": repr(scenario),
        **{name: getattr(scenario, name) for name in sizes},
        **{name: getattr(scenario.geometry, name, None) for name in places},
    }


def _versions() -> dict[str, str]:
    libraries = {module.__name__: str(module.__version__) for module in (torch, np, scipy)}
    return {"torchura": __version__, "python": platform.python_version(), **libraries}
