from typing import Annotated, Any

import typer

from torchura import theory
from torchura._core.errors import TorchuraError
from torchura.cli.options import Config, Overrides, open_experiment, say
from torchura.evaluation.thresholds import decider
from torchura.theory.choice import algorithm_of


def plan(
    config: Config,
    overrides: Overrides = None,
    *,
    md: Annotated[float, typer.Option(metavar="RATE", help="The most missed detections.")],
    fa: Annotated[float, typer.Option(metavar="RATE", help="The most false alarms.")],
    vary: Annotated[str, typer.Option(metavar="WHAT", help="snr, length or activity.")] = "snr",
) -> None:
    """Find the least SNR or slot length, or the most activity, that meets MD and FA targets.

    It uses exact state evolution, and exits with status 1 if the targets cannot be met.
    """
    experiment = open_experiment(config, overrides)
    scenario, detector = experiment.scenario, decider(experiment._detector_for_theory())
    forecast = theory.forecast(detector, scenario)
    if forecast.method != "exact":
        raise TorchuraError(f"planning needs exact state evolution, which this config lacks. {forecast.explanation}")
    axis: Any = vary
    iterations = len(forecast.prediction.mse)
    answer = theory.plan(
        forecast.prediction.scenario, axis, md=md, fa=fa, iterations=iterations, algorithm=algorithm_of(detector)
    )
    say(answer)
    if not answer.feasible:
        raise typer.Exit(1)
    if vary == "snr":
        say(f"That is {answer.scenario.snr_db - forecast.prediction.scenario.snr_db:+.2f} dB from the config's SNR.")
    elif vary == "activity":
        say(f"That is {answer.value:.4g} times the config's activity.")
