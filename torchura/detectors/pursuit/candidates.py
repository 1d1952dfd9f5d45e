"""What a pursuit chooses from: a codeword that arrives within one cell of delays, with any carrier error."""

import math

import torch
from torch import Tensor, nn

from torchura._core.tensors import from_parts, power, row_energy, to_parts
from torchura.system.channels.delays import Delays, carrier_turns, phases
from torchura.system.channels.tap_basis import travel_range, uniform_nodes
from torchura.system.scenario import Scenario

_CELL = 0.5  # in samples, at most
_KEPT = 1e-8  # of a user's power: weaker directions are left out, and lie below the floor of the noise
_SCREENED = 0.01  # directions with less of the power hardly help to find a user


class Candidates(nn.Module):
    """The covariance V Vᴴ of each of the C cells of a codeword, at unit power.

    Column r of V is the codeword times one function of frequency, which stands for the delays within the cell, and
    times one function of time, which stands for the carrier error. On a flat channel C = R = 1 and V is the codeword.

    Attributes:
        offsets: [C], the timing offset in the middle of each cell.
        shares: [R], the mean power of each column, largest first.
        screened: How many of the columns `energies` looks at.
        edges: [E, L, 2], the few directions that are taken out of y and of every column; see `_band_edges`.
    """

    offsets: Tensor
    shares: Tensor
    travel: Tensor
    window: Tensor
    pairs: Tensor
    of_frequency: Tensor
    of_time: Tensor
    steering: Tensor
    edges: Tensor
    tap_basis: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        delays, length = scenario.delays or Delays(), scenario.length
        earliest, latest = delays.offset_range(scenario)
        cells = max(math.ceil((latest - earliest) / _CELL - 1e-6), 1)
        width = (latest - earliest) / cells
        offsets = earliest + width * (torch.arange(cells, dtype=torch.float64) + 0.5)
        nearest, farthest = travel_range(delays, scenario, scenario.channel.is_spread(scenario))
        travel, reach = (nearest + farthest) / 2, (width + float((farthest - nearest).max())) / 2

        late, weights = uniform_nodes(-reach, reach)
        arrivals = phases(delays.path_delays(scenario)[:, None] + late, length)
        of_frequency = _principal((arrivals * (delays.powers[:, None] * weights).sqrt()[..., None]).flatten(0, 1))
        spread = delays._in_subcarriers(delays.frequency_spread)
        errors, weights = uniform_nodes(-spread, spread)
        turns = carrier_turns(errors, length) * weights.sqrt()[:, None]
        of_time = _principal(torch.cat([turns.real, turns.imag]))  # the errors are symmetric, so these are real
        self._turns, self._is_late = len(of_time) > 1, bool(offsets.any() or travel.any())
        of_time[0] *= of_time[0, 0].sign()  # it is nearly 1 then, so that it leaves the residual as it is

        shares, order = torch.outer(power(of_frequency).mean(1), power(of_time).mean(1)).flatten().sort(descending=True)
        pairs = torch.stack([order // len(of_time), order % len(of_time)])[:, shares > _KEPT]
        self.screened = int((shares >= _SCREENED * shares[0]).sum())
        self._used = (pairs[:, : self.screened].amax(1) + 1).tolist()

        # The screen rounds the travel times to a grid, so that the radio units share most of their lags.
        step = width / 2 if cells > 1 else _CELL / 2
        steps = ((offsets - offsets[0])[:, None] + travel[:, None]) / step
        lags, window = steps.round().unique(return_inverse=True)
        basis = scenario.tap_basis + 0j
        in_taps = (of_frequency[: self._used[0], :, None].conj() * basis).transpose(0, 1)
        steering = phases(offsets[0] + step * lags, length).conj() @ in_taps.flatten(1) / length
        buffers = {
            "offsets": offsets,
            "shares": shares[shares > _KEPT],
            "travel": travel.expand(scenario.locations, -1),
            "window": window.expand(scenario.locations, -1, scenario.radio_units),
            "pairs": pairs,
            "of_frequency": to_parts(of_frequency),
            "of_time": of_time,
            "steering": to_parts(steering.unflatten(1, in_taps.shape[1:])),
            "edges": to_parts(
                torch.fft.ifft(_band_edges(length, spread), norm="ortho") if self._turns else basis.T[:0]
            ),
            "tap_basis": to_parts(basis),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def to_domain(self, values: Tensor) -> Tensor:
        """Subcarriers [..., L] in the domain of the `columns`, which with carrier errors is time."""
        return self._without_edges(torch.fft.ifft(values, norm="ortho")) if self._turns else values

    def columns(self, codewords: Tensor, location: Tensor, cell: Tensor) -> Tensor:
        """Vᵀ, [K, B or 1, R, L], of K codewords [K, L] of unit energy."""
        columns = codewords[:, None, None] * self._responses(location, cell)
        if not self._turns:
            return columns
        samples = torch.fft.ifft(columns, norm="ortho").index_select(2, self.pairs[0])
        return self._without_edges(samples * self.of_time[self.pairs[1]].to(samples.dtype))

    def taps(self, coefficients: Tensor, location: Tensor, cell: Tensor) -> Tensor:
        """The channels [K, D·F] in the middle of the symbol, from the coefficients [B, K, R, M] of the columns."""
        middle = self.of_time[self.pairs[1], self.of_time.shape[1] // 2, None]
        in_taps = self._responses(location, cell) @ from_parts(self.tap_basis.double()).conj() / len(self.tap_basis)
        return (in_taps[:, :, self.pairs[0]].mT @ (coefficients * middle).transpose(0, 1)).transpose(1, 2).flatten(1)

    def over_time(self, residual: Tensor) -> Tensor:
        """[J, L, F], a residual [F, L] times each function of time that the screen uses, on the subcarriers."""
        if not self._turns:
            return residual.mT[None]
        return torch.fft.fft(residual * self.of_time[: self._used[1], None], norm="ortho").mT

    def energies(self, correlations: Tensor, location: Tensor) -> Tensor:
        """|Vᴴz|² of each unit's antennas, [N, C, B, screened], from the taps [J, N, D, B, M] of `over_time`."""
        if self.steering.shape[:3].numel() == len(correlations) == 1:  # one tap, which needs no steering
            return row_energy(correlations[0])[..., None]
        steering = from_parts(self.steering).to(correlations.dtype)
        at_lags = power(torch.einsum("tid,jndbm->ntbijm", steering, correlations)).sum(-1)
        # Given only the first function of time, as `users` does, it stands in for the others.
        at_lags = at_lags[..., self.pairs[0, : self.screened], self.pairs[1, : self.screened] % len(correlations)]
        return at_lags.gather(1, self.window[location, ..., None].expand(-1, -1, -1, self.screened))

    def _responses(self, location: Tensor, cell: Tensor) -> Tensor:
        """[K, B or 1, I, L], the functions of frequency at the delay of each candidate."""
        if not self._is_late:
            return from_parts(self.of_frequency.double()).expand(len(cell), self.travel.shape[1], -1, -1)
        late = (self.offsets[cell, None] + self.travel[location]).double()
        return phases(late, len(self.tap_basis))[:, :, None] * from_parts(self.of_frequency)

    def _without_edges(self, samples: Tensor) -> Tensor:
        edges = from_parts(self.edges.double())
        rows = samples.reshape(-1, edges.shape[1])
        return rows.addmm(rows @ edges.mH, edges, alpha=-1).view(samples.shape)


def _principal(samples: Tensor) -> Tensor:
    """The fewest orthogonal rows that have the covariance of these rows, strongest first."""
    _, values, rows = torch.linalg.svd(samples, full_matrices=False)
    return (values[:, None] * rows)[values.square() > _KEPT * samples.shape[1]]


def _band_edges(length: int, spread: float) -> Tensor:
    """Orthonormal rows [E, L] that hold what a carrier error leaks past the edges of the band.

    Over L samples that leak wraps around to the other edge, and in a receiver's larger FFT it does not. The
    difference falls as 1/distance from an edge, whatever the codeword. It is about 35 dB below a user, and would
    pass for other users beside a strong one.
    """
    distance = 2 ** torch.arange(-2, math.log2(length) + 2, dtype=torch.float64)[:, None]
    leaks = spread * distance.sqrt() / (distance + torch.arange(length))
    return nn.functional.normalize(_principal(torch.cat([leaks, leaks.flip(1)]))) + 0j
