"""Using what exists already, such as a saved model or its scenario, in another config."""

from typing import Any

import numpy as np
import torch

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError
from torchura.io.classes import is_plain_class
from torchura.system import Channel, Codebook, Delays, Scenario
from torchura.system.scenario import noise_at, require_same_shape

_SAME = 1e-6  # the relative difference that single precision can leave between equal things
_COMPARED_CODEWORDS = 64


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
    }
    scenario = scenario.replace(**{name: value for name, value in changes.items() if value is not None})
    if snr_db is not None:
        return scenario.replace(noise_var=noise_at("snr_db", snr_db, scenario.length))
    if snr_rx_db is not None:
        return scenario.replace(noise_var=_strongest_link(scenario) * noise_at("snr_rx_db", snr_rx_db, scenario.length))
    return scenario


def _strongest_link(scenario: Scenario) -> float:
    """As `Scenario.from_positions` takes it: by the path loss, where the gains may since have been averaged."""
    geometry = scenario.geometry
    if geometry is None or geometry.path_loss is None:
        return float(scenario.gains.max())
    return float(geometry.gains(geometry.locations, geometry.path_loss).max())


def differences(old: Scenario, new: Scenario) -> list[str]:
    """How two networks differ, in words. The noise level does not count, since a receiver is told it."""
    found = []
    for name in ("locations", "radio_units", "antennas", "length", "real", "codewords", "activity"):
        was, now = (_shown(getattr(each, name)) for each in (old, new))
        per_location = name in ("codewords", "activity")
        if not _same(getattr(old, name), getattr(new, name)) and not (per_location and was == now and "to" not in was):
            found.append(f"{name} ({was}, now {now})" if was != now else name)
    if old.gains.shape == new.gains.shape and not _same(old.gains, new.gains):
        gap = float((10 * (new.gains / old.gains).log10()).nan_to_num(0, torch.inf, torch.inf).abs().max())
        found.append(f"gains (by up to {gap:.3g} dB)" if gap < torch.inf else "gains (in which links exist)")
    for name in ("channel", "delays"):
        was, now = getattr(old, name), getattr(new, name)
        if not _same(was, now):
            was, now = (repr(each) if " at 0x" not in repr(each) else type(each).__name__ for each in (was, now))
            found.append(f"{name} ({was}, now {now})" if was != now else name)
    if not found and old.geometry is not None and new.geometry is not None and not _same(old.geometry, new.geometry):
        found.append("positions")
    return found


def same_sizes(one: Scenario, other: Scenario) -> bool:
    try:
        require_same_shape(one, other, "the scenarios")
    except TorchuraError:
        return False
    return True


def same_codebook(one: Codebook, other: Codebook) -> bool:
    """Judged by a sample of the codewords, as a codebook may be too large to store."""
    if (one.length, one.size) != (other.length, other.size):
        return False
    index = torch.linspace(0, one.size - 1, _COMPARED_CODEWORDS, dtype=torch.float64).long()
    ours, theirs = (each.columns(index.to(each.device)).detach().cpu().to(torch.complex128) for each in (one, other))
    return bool((ours - theirs).norm() <= _SAME * ours.norm())


def _shown(value: Any) -> str:
    if not isinstance(value, torch.Tensor):
        return str(value)
    low, high = value.min().item(), value.max().item()
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, torch.Tensor | np.ndarray) and type(one) is type(other):
        ours, theirs = (torch.as_tensor(each).to(torch.complex128) for each in (one, other))
        return ours.shape == theirs.shape and torch.allclose(ours, theirs, rtol=_SAME, atol=0)
    if type(one) is not type(other):
        return False
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, dict):
        return all(_same(one[key], other[key]) for key in one.keys() & other.keys())
    if is_plain_class(type(one)):
        public = [{name: item for name, item in vars(each).items() if name[0] != "_"} for each in (one, other)]
        return _same(*public)
    return bool(one == other)
