"""The Gaussian posterior of the channels, if it is known which codewords were sent.

A user's channel is x [D, antennas] = a z b, where z is white, a aᴴ is the covariance of its taps, and bᴴ b that of
its antennas. So y is linear in z, and each block of correlated antennas is one linear system.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_blocks, identity_like
from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.tensors import antenna_energy, full_precision, signal_dtype
from torchura.detectors.baselines.user_taps import has_offsets, inferred_taps, tap_factors
from torchura.system.channels.channel import Channel
from torchura.system.channels.correlation import matrix_root
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.network import Network, once_per_scenario
from torchura.system.scenario import Scenario

_LARGEST_SYSTEM = 4096  # unknowns or samples, whichever are fewer; that takes seconds
_ROUNDING = 1e-9  # of a covariance, relative to its largest entry


def weighted_mmse(
    scenario: Scenario, codebook: Codebook, y: Tensor, weight: Tensor, gains: Tensor | None = None
) -> Tensor:
    """E[X | Y] when row n has `weight[..., n]` times the covariance of its location's channel.

    With `gains` [U, B], the antennas are taken as independent, at those gains.
    """
    slots = y.reshape(-1, *y.shape[-2:])
    x = slots.new_zeros(len(slots), codebook.size, scenario.columns)
    with full_precision(y):
        for slot, slot_weight in enumerate(weight.reshape(len(slots), -1).to(y.device)):
            if slot_weight.any():
                known = KnownRows(scenario, codebook, slot_weight, gains)
                x[slot, known.rows] = known.mean(slots[slot]).to(x.dtype)
    return x.reshape(*y.shape[:-2], codebook.size, -1)


class KnownRows:
    """The K rows of one slot whose `weight` [N] is not zero. All work is in double precision."""

    def __init__(self, scenario: Scenario, codebook: Codebook, weight: Tensor, gains: Tensor | None = None) -> None:
        self.scenario, self.rows = scenario, weight.nonzero()[:, 0]
        taps, device = scenario.taps, weight.device
        what = f"linear MMSE on {len(self.rows):,} rows"
        require_memory(64 * len(self.rows) * taps * codebook.length, what, "detect fewer", device)
        index = (self.rows[:, None] * taps + torch.arange(taps, device=device)).flatten()
        columns = tapped(scenario, codebook).columns(index).to(signal_dtype(torch.float64, scenario.real))
        self.columns, self.location = columns.unflatten(1, (-1, taps)), scenario.row_location[self.rows.cpu()]
        self.roots = antenna_roots(scenario) if gains is None else None
        gains = scenario.gains if gains is None else gains.cpu().double()
        self.gains = gains[self.location].to(device) * weight[self.rows, None]
        # What the taps leave out of a user's paths acts as noise.
        leakage = 0.0 if scenario.delays is None or scenario.delays.are_whole(scenario) else scenario.delays.leakage
        self.noise = scenario.noise_var + leakage * antenna_energy(columns)[::taps] @ self.gains / codebook.length

    def mean(self, y: Tensor) -> Tensor:
        """[K, D·F], from y [L, F]. Timing offsets are inferred from y."""
        y = y.to(self.columns.dtype)
        if has_offsets(self.scenario):
            taps = inferred_taps(self.scenario, self.columns, self.location, self.gains, y, self.noise)
        else:
            taps = tap_factors(self.scenario, self.location)
        x = y.new_zeros(len(self.rows), self.scenario.taps, y.shape[1])
        for system, antennas, basis in self._systems(taps, (y != 0).any(0)):
            if basis is None:
                x[..., antennas] += system.mean(y[:, antennas])
            else:
                x[..., antennas] += system.mean(y[:, antennas] @ basis) @ basis.mH
        return x.flatten(1)

    def error(self, offset: Tensor | None = None) -> Tensor:
        """E‖X − E[X | Y]‖², if the users' timing offsets are known to be `offset` [K]."""
        live = self.rows.new_ones(self.scenario.total_antennas, dtype=torch.bool)
        systems = self._systems(tap_factors(self.scenario, self.location, offset), live)
        repeats = self.scenario.antennas if self.roots is None else 1
        return repeats * torch.stack([system.error() for system, *_ in systems]).sum()

    def _systems(self, taps: Tensor, live: Tensor) -> Iterator[tuple["_System", slice, Tensor | None]]:
        """Systems that can be solved apart, each with its antennas, and the one mode of them that it sees, if any."""
        antennas, amplitudes = self.scenario.antennas, self.gains.sqrt().to(self.columns.dtype)
        width = antennas if self.roots is None else self.roots.shape[-1]
        taps = taps.to(self.columns).expand(len(self.rows), self.scenario.radio_units, -1, -1)
        for start in range(0, len(live), width):
            block, unit = slice(start, start + width), start // antennas
            parts = self.columns, taps[:, unit], self.noise[unit : unit + width // antennas].mean()
            if self.roots is None:
                yield _System(*parts, amplitudes[:, unit, None, None]), block, None
                continue
            b = self.roots[self.location, start // width].to(self.columns)
            b = b * amplitudes.repeat_interleave(antennas, dim=1)[:, None, block]
            heard = b * live[block]
            modes = torch.linalg.eigh((heard.mH @ heard).sum(0).detach()).eigenvectors
            covariance = (heard @ modes).mH @ (heard @ modes)
            powers = covariance.diagonal(dim1=1, dim2=2).real
            apart = live[block].all() and (covariance.triu(1).abs().amax((1, 2)) <= _ROUNDING * powers.amax(1)).all()
            size = width * min(len(self.columns), len(self.rows) * taps.shape[-1])
            if not apart and size <= _LARGEST_SYSTEM:
                yield _System(*parts, b, heard), block, None
                continue
            if not apart:
                warn("the exact linear MMSE is too large here; it gives all users the same eigenmodes of the antennas")
            for mode, power in zip(modes.mT, powers.mT, strict=True):
                yield _System(*parts, power.clamp_min(1e-300).sqrt().to(b)[:, None, None]), block, mode[:, None]


class _System:
    """y = Σ_k columns_k a_k z_k heard_k + noise, for columns [L, K, D], a [K, D, R] and b [K, W, W].

    `heard` is b without the dead antennas. If W = 1, each column of y is a problem of its own.
    """

    def __init__(self, columns: Tensor, a: Tensor, noise: Tensor, b: Tensor, heard: Tensor | None = None) -> None:
        self.a, self.b, self.heard = a, b, b if heard is None else heard
        self.s = s = columns * a[:, 0] if a.shape[1:] == (1, 1) else torch.einsum("lkd,kdr->lkr", columns, a)
        self.tall, width = s[0].numel() <= len(s), b.shape[1]
        if self.tall:
            gram = torch.einsum("lkr,ljs->krjs", s.conj(), s)
            antennas = torch.einsum("kwv,juv->kwju", self.heard.conj(), self.heard)
            system = (gram[:, :, None, :, :, None] * antennas[:, None, :, :, None]).flatten(3).flatten(0, 2)
        else:
            require_memory(48 * s.numel() * width**2, "linear MMSE with correlated antennas", "detect fewer", s.device)
            self.matrix = (s[:, None, :, :, None] * self.heard.permute(2, 0, 1)[:, :, None]).flatten(2).flatten(0, 1)
            system = self.matrix @ self.matrix.mH
        # The second term keeps a noiseless system invertible.
        self.noise = noise + 1e-15 * system.diagonal().real.sum().detach() + 1e-300
        self.root = torch.linalg.cholesky(system + self.noise * identity_like(system))

    def mean(self, y: Tensor) -> Tensor:
        """E[x | y] as [K, D, columns of y]."""
        y = y.unflatten(1, (self.b.shape[1], -1))
        if not self.tall:
            y = torch.cholesky_solve(y.flatten(0, 1), self.root).reshape(y.shape)
        z = torch.einsum("krvc,kwv->krwc", torch.einsum("lkr,lvc->krvc", self.s.conj(), y), self.heard.conj())
        if self.tall:
            z = torch.cholesky_solve(z.flatten(0, 2), self.root).reshape(z.shape)
        return self.a @ torch.einsum("krwc,kwv->krvc", z, self.b).flatten(2)

    def error(self) -> Tensor:
        """E‖x − E[x | y]‖² of one problem."""
        size = self.a.shape[2] * self.b.shape[1]
        if self.tall:
            posterior = self.noise * diagonal_blocks(torch.cholesky_inverse(self.root), size)
        else:
            white = torch.linalg.solve_triangular(self.root, self.matrix, upper=False).unflatten(1, (-1, size))
            explained = torch.einsum("lki,lkj->kij", white.conj(), white)
            posterior = identity_like(explained) - explained
        energy = torch.einsum("krs,kuw->krwsu", self.a.mH @ self.a, self.b @ self.b.mH).reshape(posterior.shape)
        return (energy.mT * posterior).real.sum()


def antenna_roots(scenario: Scenario) -> Tensor | None:
    """The roots [U, F/W, W, W] of the blocks of the antennas' correlation, or None if they are independent."""
    if not scenario.channel.is_correlated(scenario):
        return None
    roots = _roots(scenario.channel, scenario)
    if roots.shape[-1] > scenario.antennas and scenario.delays and scenario.delays.propagates(scenario):
        # Radio units that differ in their taps are solved apart.
        roots = matrix_root(diagonal_blocks(roots @ roots, scenario.antennas).flatten(1, 2))
    return roots.expand(scenario.locations, -1, -1, -1)


@once_per_scenario
def _roots(channel: Channel, scenario: Network) -> Tensor:
    return matrix_root(channel.antenna_correlation(scenario))
