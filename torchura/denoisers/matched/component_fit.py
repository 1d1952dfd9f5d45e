"""The arithmetic of fitting rows to `Components`.

Rows come whitened, as [G, n, D, F]. Inside, the rows of a group are the last axis and real and imaginary
parts lie apart, so that every step is a real matrix product or one pass over contiguous memory. The antennas are
split into H units: the radio units if they have delays or gains of their own, and otherwise one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.tensors import power, to_parts
from torchura.denoisers.matched.components import Components
from torchura.denoisers.powers import half, negligible
from torchura.system.scenario import Scenario


class Fit(NamedTuple):
    """How n rows fit S states with K gain profiles each, in the I = R·F/H eigenmodes of a unit.

    Attributes:
        score: [G, S, n], the log of each state's weight times its likelihood ratio. With independent taps
            it leaves out the term |r|²/c, which all components share.
        profile: [G, H or 1, S, K, n], the posterior of the profiles within each state.
        loss: [G, H, S, K, I], 1 − w for the shrinkage w = g/(g + c). It keeps its precision where w is near 1.
        snr: [G, H, S, I, n], the power of each mode.
        z: [G, H, 2, S, I, n], the modes themselves; or None with independent taps.
    """

    score: Tensor
    profile: Tensor
    loss: Tensor
    snr: Tensor
    z: Tensor | None

    def weighted(self, values: Tensor, share: Tensor) -> Tensor:
        """[G, H, S, I, n], the sum over profiles of `values` like `loss`, with states weighted by `share`."""
        return values.mT @ (self.profile * share[..., None, :, None, :])


class ComponentFit(nn.Module):
    """`Components` as buffers, which follow from the scenario and so are not stored.

    Args:
        strengths: [U or 1, F or 1], a factor on the gain of each antenna.
    """

    log_state_weights: Tensor
    log_weights: Tensor
    gains: Tensor
    values: Tensor
    projection: Tensor | None
    delay: Tensor
    displacement: Tensor | None

    def __init__(self, scenario: Scenario, components: Components, strengths: Tensor) -> None:
        super().__init__()
        vectors, tiny = components.vectors, torch.finfo(torch.float64).tiny
        self.independent = components.independent and components.weights.shape[1] > 1
        self.units = scenario.radio_units if self.independent else components.values.shape[2]
        gains = components.gains.repeat_interleave(scenario.antennas, dim=-1) * strengths[:, None, None]
        projection = displacement = None
        if vectors is not None:
            real, imag = to_parts(vectors.permute(0, 2, 1, 4, 3).flatten(2, 3)).unbind(-1)
            projection = torch.cat([torch.cat([real, imag], dim=-1), torch.cat([-imag, real], dim=-1)], dim=-2)
        if components.position is not None and scenario.geometry is not None:
            displacement = components.position - scenario.geometry.locations.detach()[:, None, None]
        buffers = {
            "log_state_weights": components.state_weights.clamp_min(tiny).log()[..., None],  # [U, S, 1]
            "log_weights": components.weights.clamp_min(tiny).log()[:, None, None, :, None],  # [U, 1, 1, K, 1]
            "gains": gains.unflatten(-1, (self.units, 1, -1)).movedim(3, 1).contiguous(),  # [U, H, S, K, 1, F/H]
            "values": components.values.movedim(2, 1)[:, :, :, None, :, None].contiguous(),  # [U, H, S, 1, R, 1]
            "projection": projection,  # Vᴴ as a real matrix, [U, H, 2·S·R, 2·D]
            "delay": components.delay,
            "displacement": displacement,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

        states, profiles = components.state_weights.shape[1], components.weights.shape[1]
        modes = components.values.shape[-1] * scenario.total_antennas
        self.row_width = states * (2 * modes + profiles * self.units)
        self.group_width = states * profiles * modes

    def forward(self, white: Tensor, precision: Tensor, location: Tensor) -> Fit:
        """For rows [G, n, D, F] that were divided by the root of their noise c, with 1/c as [G, 1, D or 1, F]."""
        if self.projection is None:
            z, snr = None, self._by_unit(power(white)).flatten(-3, -2).unsqueeze(-3)
        else:
            parts = self._by_unit(torch.cat([white.real, white.imag], dim=-2))
            z = of_groups(self.projection, location, white) @ parts.flatten(-2)
            z = z.view(*z.shape[:-2], 2, self.values.shape[2], -1, parts.shape[-1])
            real, imag = z.unbind(-4)
            snr = torch.addcmul(real.square(), imag, imag)

        precision = self._by_unit(precision)[..., None, None, :, :, 0]
        a = (of_groups(self.gains, location, white) * precision * of_groups(self.values, location, white)).flatten(-2)
        loss = 1 / (1 + a)
        costs = loss @ snr + a.log1p().sum(-1, keepdim=True)
        if not self.independent and self.units > 1:
            costs = costs.sum(-4, keepdim=True)
        scores = torch.add(of_groups(self.log_weights, location, white), costs, alpha=-half(white))

        top = scores.detach().amax(-2, keepdim=True)
        profile = (scores - top).clamp_min(math.log(negligible(a.dtype)) / 2).exp()
        total = profile.sum(-2, keepdim=True)
        score = (top + total.log()).sum((-4, -2)) + of_groups(self.log_state_weights, location, white)
        return Fit(score if z is None else score + half(white) * snr.sum((-4, -2)), profile / total, loss, snr, z)

    def loss_moments(self, fit: Fit, share: Tensor, taps: int) -> Tensor:
        """With independent taps, the sums of loss and loss² over the posterior: [2, G, n, D, F]."""
        moments = fit.weighted(torch.cat([fit.loss, fit.loss.square()], dim=-1), share).squeeze(-3)
        return _by_row(moments.unflatten(-2, (2, taps, -1)).movedim(-4, 0))

    def mean_moments(self, fit: Fit, share: Tensor, location: Tensor) -> tuple[Tensor, Tensor]:
        """With joint taps, the sums of x [G, n, D, F] and of its energy [G, n, 1, F] over the posterior."""
        assert fit.z is not None and self.projection is not None
        rank, rows = self.values.shape[-2], share.shape[-1]
        w = 1 - fit.loss
        shrinkage = fit.weighted(w, share)
        energy = torch.addcmul(shrinkage, fit.weighted(w.square(), share), fit.snr).sum(-3).unflatten(-2, (rank, -1))
        shrunk = (fit.z * shrinkage.unsqueeze(-4)).reshape(*fit.z.shape[:-4], self.projection.shape[2], -1)
        parts = _by_row((of_groups(self.projection, location, share).mT @ shrunk).unflatten(-1, (-1, rows)))
        return torch.complex(*parts.chunk(2, dim=-2)), _by_row(energy.sum(-3, keepdim=True))

    def mean_delay(self, share: Tensor, location: Tensor) -> Tensor:
        """[G, n], the sum of the timing offset over the posterior."""
        return (of_groups(self.delay, location, share)[..., None] * share).sum(-2)

    def mean_displacement(self, fit: Fit, share: Tensor, location: Tensor) -> Tensor | float:
        """[G, n, 2 or 3], the sum over the posterior of the way from the location to the user."""
        if self.displacement is None:
            return 0.0
        joint = fit.profile.squeeze(-4) * share[..., None, :]
        return (joint.mT @ of_groups(self.displacement, location, share)).sum(-3)

    def _by_unit(self, values: Tensor) -> Tensor:
        """From [..., n, D, F] to [..., H, D, F/H, n]."""
        return values.unflatten(-1, (self.units, -1)).transpose(-4, -2).transpose(-2, -1)


def of_groups(table: Tensor, location: Tensor, like: Tensor) -> Tensor:
    """The entries of a real table [U or 1, ...] for each group, at the precision of `like`."""
    return (table if len(table) == 1 else table[location]).to(like.real.dtype)


def _by_row(values: Tensor) -> Tensor:
    """From [..., H, D, F/H, n] to [..., n, D, F]."""
    return values.transpose(-2, -1).transpose(-4, -2).flatten(-2)
