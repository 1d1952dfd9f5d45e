"""Ready-made networks."""

import math
from typing import Literal

import torch

from torchura._core.checks import Array, choice, number
from torchura.system.channels.channel import Channel
from torchura.system.channels.delays import Delays
from torchura.system.channels.fading import Fading
from torchura.system.channels.moments import mean_gains
from torchura.system.layouts import cell_free, one_cell
from torchura.system.scenario import Scenario, noise_at
from torchura.system.traffic import Traffic

__all__ = ["cell_free", "hexagonal", "one_cell", "prach", "spread", "wyner"]

_SIDE = 100.0
_HEIGHT = _SIDE * math.sqrt(3) / 2


def wyner(
    snr_db: float = 10.0,
    *,
    crosstalk: float = 0.5,
    activity: Array = (0.1, 0.2),
    codewords: Array = 2048,
    length: int = 1024,
    antennas: int = 2,
    real: bool = False,
    channel: Channel | None = None,
    delays: Delays | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """Two locations and two radio units, with gains [[1, crosstalk], [crosstalk, 1]].

    It is the small example of Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for
    Unsourced Random Access in Cell-Free User-Centric Wireless Networks", arXiv:2304.12290.

    Args:
        snr_db: The SNR of one symbol at one antenna, over a link of gain 1.
        crosstalk: The linear gain from a location to the other one's radio unit.
        activity, codewords, length, antennas, real, channel, delays, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.wyner(crosstalk=0.25).gains.tolist()
        [[1.0, 0.25], [0.25, 1.0]]
    """
    crosstalk = number("crosstalk", crosstalk, 0)
    gains = [[1, crosstalk], [crosstalk, 1]]
    noise_var = noise_at("snr_db", snr_db, length)
    return Scenario(
        gains, activity, codewords, length, antennas, noise_var, real, channel=channel, delays=delays, traffic=traffic
    )


def hexagonal(
    snr_rx_db: float = 10.0,
    *,
    activity: Array = (0.003, 0.002) * 8,
    codewords: Array = 2048,
    length: int = 1024,
    antennas: int = 2,
    real: bool = False,
    channel: Channel | None = None,
    delays: Delays | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """16 triangular locations and 12 radio units on a torus, after the large example of the paper that `wyner` cites.

    Args:
        snr_rx_db: The SNR from the centre of a triangle at one of its corners.
        activity, codewords, length, antennas, real, channel, delays, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.hexagonal().gains.shape
        torch.Size([16, 12])
    """
    radio_units = [(_SIDE * (i + j % 2 / 2), j * _HEIGHT) for j in range(3) for i in range(4)]
    tiles = torch.tensor([_triangle(j, k) for j in range(2) for k in range(8)], dtype=torch.float64)
    return Scenario.from_positions(
        tiles.mean(1),
        radio_units,
        activity=activity,
        codewords=codewords,
        length=length,
        antennas=antennas,
        snr_rx_db=snr_rx_db,
        torus=(4 * _SIDE, 3 * _HEIGHT),
        tiles=tiles,
        real=real,
        channel=channel,
        delays=delays,
        traffic=traffic,
    )


def spread(
    snr_rx_db: float = -10.0,
    *,
    shadowing_db: float = 4.0,
    assume: Literal["mean", "centroid"] = "mean",
    activity: Array = 0.12,
    codewords: Array = 64,
    length: int = 128,
    antennas: int = 2,
    real: bool = False,
    delays: Delays | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """The hexagonal geometry with a short code and shadowed users anywhere in their tiles.

    No single gain describes a location here, so learning pays.

    Args:
        snr_rx_db: As for `hexagonal`.
        shadowing_db: The standard deviation of each link's shadowing.
        assume: The gains [16, 12] that an untrained detector uses: each location's true mean, or the gain at its
            centre. The slots are the same.
        activity, codewords, length, antennas, real, delays, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.spread(assume="centroid").total_codewords
        1024
    """
    channel = Fading(spread=True, shadowing_db=shadowing_db)
    centred = hexagonal(
        snr_rx_db,
        activity=activity,
        codewords=codewords,
        length=length,
        antennas=antennas,
        real=real,
        channel=channel,
        delays=delays,
        traffic=traffic,
    )
    if choice("assume", assume, ("mean", "centroid")) == "centroid":
        return centred
    return centred.replace(gains=mean_gains(centred))


def prach(
    snr_db: float = 0.0,
    *,
    activity: Array = 0.15,
    codewords: int = 64,
    length: int = 139,
    antennas: int = 4,
    channel: Channel | None = None,
    delays: Delays | None = None,
    traffic: Traffic | None = None,
) -> Scenario:
    """A crowded 5G random-access occasion at one radio unit, for a `PRACHCodebook`.

    By default users have 6 dB of shadowing, the paths of TDLC300, and timing offsets of up to 10 samples. The
    subcarriers are 30 kHz apart, or 1.25 kHz at length 839.

    Args:
        snr_db: The SNR on one subcarrier at one antenna.
        activity, codewords, length, antennas, channel, delays, traffic: As for `Scenario`.

    Example:
        >>> ura.scenarios.prach().taps
        23
    """
    noise_var = noise_at("snr_db", snr_db, length)
    spacing = 1.25e3 if length == 839 else 30e3
    delays = delays or Delays.tdlc300(spacing, latest=10 / (length * spacing))
    channel = channel or Fading(shadowing_db=6)
    return Scenario(
        [[1]], activity, codewords, length, antennas, noise_var, channel=channel, delays=delays, traffic=traffic
    )


def _triangle(row: int, column: int) -> list[tuple[float, float]]:
    base, tip = (row, row + 1) if (row + column) % 2 == 0 else (row + 1, row)
    left = column * _SIDE / 2
    return [(left, base * _HEIGHT), (left + _SIDE, base * _HEIGHT), (left + _SIDE / 2, tip * _HEIGHT)]
