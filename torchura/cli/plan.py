from typing import Annotated, Any

import typer

from torchura.cli.options import Config, Overrides, open_experiment, say


def plan(
    config: Config,
    overrides: Overrides = None,
    *,
    md: Annotated[float, typer.Option(metavar="RATE", help="The most missed detections.")],
    fa: Annotated[float, typer.Option(metavar="RATE", help="The most false alarms.")],
    vary: Annotated[str, typer.Option(metavar="WHAT", help="snr, length or activity.")] = "snr",
    finite: Annotated[
        bool, typer.Option("--finite", help="Plan for the code's length, and not for the limit of long slots.")
    ] = False,
) -> None:
    """Find the least SNR or slot length, or the most activity, that meets MD and FA targets.

    It needs a config with exact state evolution, and exits with status 1 if the targets cannot be met.
    """
    from torchura.theory.codewords import at_unit_energy
    from torchura.theory.planning import plan_for

    experiment = open_experiment(config, overrides)
    detector = experiment.detector_for_theory()
    axis: Any = vary
    answer = plan_for(detector, experiment.scenario, axis, md=md, fa=fa, finite=finite)
    say(answer)
    if not answer.feasible:
        raise typer.Exit(1)
    if vary == "snr":
        change = answer.scenario.snr_db - at_unit_energy(experiment.scenario, detector.codebook).snr_db
        say(f"That is {change:+.2f} dB from the config's SNR.")
    elif vary == "activity":
        say(f"That is {answer.value:.4g} times the config's activity.")
    if not finite:
        say("This holds in the limit of long slots. A short code needs more; --finite allows for that.")
