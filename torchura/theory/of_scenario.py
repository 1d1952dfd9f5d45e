"""The prediction for a scenario alone, whose detector is taken to be the Bayes one."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, array, choice, require, whole
from torchura._core.errors import TorchuraError, warn
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.separated import ByRadioUnit
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.layers.scalars import MOST_ITERATIONS
from torchura.detectors.layers.traffic import TrafficModel
from torchura.system.channels.moments import is_correlated
from torchura.system.scenario import Scenario
from torchura.theory.decision import Decision, parse_decision
from torchura.theory.exact.exact_prediction import exact_prediction
from torchura.theory.exact.state_evolution import Algorithm, gaussian_spectrum
from torchura.theory.prediction import Prediction
from torchura.theory.sampling.finite_length import gaussian_energies, sample_finite
from torchura.theory.sampling.monte_carlo import sample_limit, warn_if_unresolved
from torchura.theory.sampling.recursion import Recursion


def predict(
    scenario: Scenario,
    iterations: int = 10,
    *,
    decision: Decision = "equal_error",
    algorithm: Algorithm = "amp",
    full_covariance: bool | None = None,
    spectrum: Array | Literal["gaussian"] | None = None,
    finite: bool = False,
    unit_norm: bool = True,
    samples: int | None = None,
) -> Prediction:
    """Exact state evolution of the Bayes detector, for Gaussian channels with the scenario's gains.

    It draws no random numbers, and is differentiable in the gains, the activity and the noise. For another
    denoiser, a true channel that is not Gaussian, or paths off the grid, see `theory.monte_carlo`. With traffic, the
    prediction is sampled on whole slots or sequences, and has no gradients.

    Source: Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for Unsourced
    Random Access in Cell-Free User-Centric Wireless Networks", 2023.

    Args:
        scenario: The network, with codewords of unit energy.
        iterations: T.
        decision: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target},
            {"fa_per_occasion": target}, or {"threshold": one LLR or [U]}.
        algorithm: "amp", "vamp" or "separated". The last has no `mse_detected`, `power_false_alarm` or downlink rate.
        full_covariance: Whether AMP knows the antennas' correlation. By default it does if they have any.
        spectrum: For VAMP, the min(L, N) eigenvalues of S Sᴴ, or "gaussian" for those of independent entries. By
            default all are equal, as in a `FourierCodebook`.
        finite: Predict for the scenario's length and true channel, and not for the limit of long slots; see
            `theory.finite_length`. That prediction is sampled, and has no gradients.
        unit_norm: With `finite`, whether every codeword has energy 1. If False, the energies scatter as those of
            a `GaussianCodebook` do by default.
        samples: With `finite`, how many rows to draw.

    Example:
        >>> ura.predict(ura.scenarios.wyner(snr_db=-15), iterations=15)
        Prediction(md=0.0133, fa=0.0133, mse=0.1709, iterations=15)
    """
    if not isinstance(scenario, Scenario):
        raise TorchuraError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    iterations, rule = whole("iterations", iterations, maximum=MOST_ITERATIONS), parse_decision(decision, scenario)
    choice("algorithm", algorithm, ("amp", "vamp", "separated"))
    full = algorithm == "amp" and is_correlated(scenario) if full_covariance is None else full_covariance
    if full and algorithm != "amp":
        raise TorchuraError(f"full_covariance has a theory for algorithm 'amp' only, not '{algorithm}'")
    eigenvalues = None if spectrum is None else _eigenvalues(scenario, algorithm, spectrum)
    if finite:
        if has_carrier_errors(scenario):
            warn("this prediction leaves out the leakage that carrier errors cause; measure that with evaluate")
        scenario = scenario.detach()
        evolution = bayes_evolution(scenario, iterations, algorithm, full, eigenvalues)
        energies = None if unit_norm else gaussian_energies(scenario)
        with torch.no_grad():
            recursion = Recursion(evolution, scenario, precision=torch.float64)
            return warn_if_unresolved(rule, sample_finite(recursion, rule, energies, samples))
    if scenario.traffic is not None and unit_norm:
        scenario = scenario.detach()
        with torch.no_grad():
            recursion = Recursion(bayes_evolution(scenario, iterations, algorithm, full, eigenvalues), scenario)
            return warn_if_unresolved(rule, sample_limit(recursion, rule, samples))
    if samples is not None or not unit_norm:
        raise TorchuraError("samples and unit_norm are for finite=True; the limit of long slots depends on neither")
    if not scenario.on_grid:
        raise TorchuraError(
            "exact state evolution needs paths on the grid: whole delays, and no timing, propagation or frequency "
            "offset; use theory.forecast(detector), which takes Monte Carlo here"
        )
    return exact_prediction(scenario, iterations, rule, algorithm, full, eigenvalues)


def has_carrier_errors(scenario: Scenario) -> bool:
    return scenario.delays is not None and bool(scenario.delays.frequency_offset or scenario.delays.frequency_spread)


def bayes_evolution(
    scenario: Scenario,
    iterations: int,
    algorithm: Algorithm = "amp",
    full: bool = False,
    spectrum: Tensor | None = None,
) -> StateEvolution:
    """What a detector with this scenario's Bayes denoiser declares."""
    joint = BernoulliGaussian(scenario, full_covariance=full)
    denoiser: nn.Module = ByRadioUnit(joint) if algorithm == "separated" else joint
    traffic = None if scenario.traffic is None else [TrafficModel(scenario, scenario.traffic)] * iterations
    return StateEvolution(algorithm, [denoiser] * iterations, spectrum=spectrum, traffic=traffic)


def _eigenvalues(scenario: Scenario, algorithm: Algorithm, spectrum: Array) -> Tensor:
    if algorithm == "vamp" and isinstance(spectrum, str):
        choice("spectrum", spectrum, ["gaussian"])
        return gaussian_spectrum(scenario)
    count = min(scenario.length, scenario.total_codewords * scenario.taps)
    if algorithm != "vamp" or (values := array("spectrum", spectrum)).shape != (count,):
        raise TorchuraError(f"spectrum is for algorithm 'vamp', and must hold {count} eigenvalues")
    require("spectrum", values, values >= 0, "not be negative")
    return values
