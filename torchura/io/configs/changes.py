"""A finished scenario with some of its keys changed, and all else as it was."""

from collections.abc import Collection, Mapping
from typing import Any

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError, suggestion
from torchura._core.signatures import named_parameters, parameters
from torchura.system import Channel, Delays, Scenario, Traffic
from torchura.system.scenario import noise_at

PARTS = ("channel", "delays", "traffic")
"""The arguments of a scenario that have keys of their own."""


def changed_scenario(
    scenario: Scenario,
    *,
    snr_db: float | None = None,
    snr_rx_db: float | None = None,
    noise_var: float | None = None,
    gains: Array | None = None,
    activity: Array | None = None,
    codewords: Array | None = None,
    length: int | None = None,
    antennas: int | None = None,
    channel: Channel | None = None,
    delays: Delays | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """A scenario with the given values replaced. The noise is set by the transmit SNR, the received SNR, or itself."""
    if [snr_db, snr_rx_db, noise_var].count(None) < 2:
        raise TorchuraError("give only one of snr_db, snr_rx_db and noise_var")
    sizes = {"codewords": codewords, "length": length, "antennas": antennas}
    changes = sizes | {
        "noise_var": noise_var,
        "gains": gains,
        "activity": activity,
        "channel": channel,
        "delays": delays,
        "traffic": traffic,
    }
    scenario = scenario.replace(**{name: value for name, value in changes.items() if value is not None})
    if snr_db is not None:
        return scenario.replace(noise_var=noise_at("snr_db", snr_db, scenario.length))
    if snr_rx_db is not None:
        return scenario.replace(noise_var=_strongest_link(scenario) * noise_at("snr_rx_db", snr_rx_db, scenario.length))
    return scenario


KEYS = tuple(name for name in parameters(changed_scenario) if name != "scenario")


def with_keys(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """`changed_scenario`, which also takes dotted keys such as "delays.latest"."""
    changes = {key: value for key, value in values.items() if key in KEYS}
    for name in PARTS:
        own = {key.removeprefix(f"{name}."): value for key, value in values.items() if key.startswith(f"{name}.")}
        if own:
            if name == "traffic" and scenario.traffic is None:
                raise TorchuraError(
                    "this scenario has no traffic whose keys could change; give it a Markov or a Groups"
                )
            part = getattr(scenario, name) or Delays()
            changes[name] = type(part)(**kept_arguments(part, own), **own)
    for key in values.keys() - changes.keys():
        if key.partition(".")[0] not in PARTS:
            raise TorchuraError(f"a finished scenario cannot change '{key}'; {suggestion(key, KEYS)}")
    return changed_scenario(scenario, **changes)


def kept_arguments(part: Channel | Delays | Traffic, changed: Collection[str]) -> dict[str, Any]:
    """The other arguments that build a channel or delays again. They are its attributes of the same names."""
    kind = type(part)
    names = list(named_parameters(kind))
    for key in changed:
        if key not in names:
            raise TorchuraError(f"{kind.__name__} has no key '{key}'; {suggestion(key, names)}")
    kept = [name for name in names if name not in changed]
    if lost := [name for name in kept if not hasattr(part, name)]:
        raise TorchuraError(
            f"to change one key of {kind.__name__}, it must keep its other arguments as attributes of the same "
            f"names; it lacks {', '.join(lost)}"
        )
    if "paths" in changed and "powers" in kept and isinstance(part, Delays) and len(part.powers.unique()) == 1:
        kept.remove("powers")  # equal powers are the default, for any number of paths
    return {name: getattr(part, name) for name in kept}


def _strongest_link(scenario: Scenario) -> float:
    """As `Scenario.from_positions` takes it: by the path loss, where the gains may since have been averaged."""
    geometry = scenario.geometry
    if geometry is None or geometry.path_loss is None:
        return float(scenario.gains.max())
    return float(geometry.gains(geometry.locations, geometry.path_loss).max())
