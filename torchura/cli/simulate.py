from typing import Annotated, Any

import typer

from torchura.cli.options import Allow, Config, Model, Out, Overrides, Overwrite, open_experiment, say


def simulate(
    config: Config,
    overrides: Overrides = None,
    *,
    out: Out,
    slots: Annotated[int | None, typer.Option(metavar="N", min=1, help="By default as many as evaluate draws.")] = None,
    split: Annotated[
        str, typer.Option(metavar="NAME", help="test, train, validation or calibration. No two share a slot.")
    ] = "test",
    mat: Annotated[bool, typer.Option("--mat", help="Write a .mat file for MATLAB, with the slot axis last.")] = False,
    model: Model = None,
    allow: Allow = None,
    overwrite: Overwrite = False,
) -> None:
    """Write simulated slots to a file, as a data set for any program.

    SPLIT.npz holds Y [slots, L, F], X [slots, N, F], active [slots, N], the codebook S [L, N] and the
    config. The test slots are those that evaluate draws; evaluation.seed gives others.
    """
    from torchura.studies.simulate import simulate_file

    experiment = open_experiment(config, overrides, model, allow, {"evaluation.slots": slots})
    name: Any = split.lower()
    data, beside = simulate_file(experiment, out, name, matlab=mat, overwrite=overwrite)
    written = len(experiment.slots) * (experiment.scenario.sequence or 1)
    say(f"Wrote {written:,} {name} slots to {data}, and their config to {beside}.")
