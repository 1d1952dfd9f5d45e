"""Networks with users at random places and a physical path loss, as the literature on activity detection has them.

Each user is a location with one codeword, so that the receiver knows its gains.
"""

import numpy as np
from torch import Tensor

from torchura._core.checks import Array, number, whole
from torchura.system.channels.channel import Channel
from torchura.system.scenario import Scenario, noise_at
from torchura.system.traffic import Traffic

_MOST_POINTS = 10**7
_CELL_RANGE_KM = (0.05, 1.0)
_HEIGHT = 10.0  # of a cell-free network's radio units above its users, in metres


def one_cell(
    *,
    users: int = 2000,
    activity: Array = 0.05,
    length: int = 110,
    antennas: int = 16,
    power_dbm: float = 23.0,
    noise_dbm: float = -109.0,
    seed: int = 0,
    channel: Channel | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """One base station, and users at distances d uniform from 50 m to 1 km. Their gains [users, 1] span 48 dB.

    The path loss is 128.1 + 36.7 log₁₀(d / km) dB, as in Liu and Yu, "Massive Connectivity with Massive MIMO,
    Part I: Device Activity Detection and Channel Estimation", 2018.

    Args:
        users: How many there are. Each has one pilot.
        activity: The chance that a user sends in a slot, one value or [users].
        length: L, the symbols of a pilot.
        antennas: M, the antennas of the base station.
        power_dbm: A user's transmit power.
        noise_dbm: The noise power at each antenna.
        seed: For the positions.
        channel, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.one_cell(users=200).gains.shape
        torch.Size([200, 1])
    """
    km = _generator(seed).uniform(*_CELL_RANGE_KM, (whole("users", users, maximum=_MOST_POINTS), 1))
    gains = 10 ** (-12.81 - 3.67 * np.log10(km))
    return Scenario(
        gains, activity, 1, length, antennas, _noise_var(power_dbm, noise_dbm, length), channel=channel, traffic=traffic
    )


def cell_free(
    *,
    users: int = 400,
    radio_units: int = 20,
    activity: Array = 0.1,
    length: int = 40,
    antennas: int = 3,
    side: float = 1000.0,
    power_dbm: float = 20.0,
    noise_dbm: float = -94.0,
    seed: int = 0,
    channel: Channel | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """Users and radio units uniform in a square of `side` metres whose edges wrap, with gains [users, radio_units].

    The radio units stand 10 m above the users, and the path loss is 30.5 + 36.7 log₁₀(d / m) dB, as in Björnson and
    Sanguinetti, "Making Cell-Free Massive MIMO Competitive with MMSE Processing and Centralized Implementation", 2020.

    Args:
        users: How many there are. Each has one pilot.
        radio_units: B, how many there are.
        side: In metres.
        activity: The chance that a user sends in a slot, one value or [users].
        length: L, the symbols of a pilot.
        antennas: M, the antennas of each radio unit.
        power_dbm: A user's transmit power.
        noise_dbm: The noise power at each antenna.
        seed: For the positions.
        channel, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.cell_free(users=50, radio_units=4).gains.shape
        torch.Size([50, 4])
    """
    rng, side = _generator(seed), number("side", side, 0, strict=True)
    places = [
        np.pad(
            side * rng.random((whole(name, count, maximum=_MOST_POINTS), 2)), ((0, 0), (0, 1)), constant_values=height
        )
        for name, count, height in (("users", users, 0.0), ("radio_units", radio_units, _HEIGHT))
    ]
    return Scenario.from_positions(
        places[0],
        places[1],
        activity=activity,
        codewords=1,
        length=length,
        antennas=antennas,
        noise_var=_noise_var(power_dbm, noise_dbm, length),
        path_loss=_urban_microcell,
        torus=(side, side),
        channel=channel,
        traffic=traffic,
    )


def _urban_microcell(metres: Tensor) -> Tensor:
    return 10 ** (-3.05 - 3.67 * metres.log10())


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole("seed", seed, 0))


def _noise_var(power_dbm: float, noise_dbm: float, length: int) -> float:
    snr_db = number("power_dbm", power_dbm) - number("noise_dbm", noise_dbm)
    return noise_at("power_dbm − noise_dbm", snr_db, length)
