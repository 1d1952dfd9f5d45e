"""One step of state evolution on sampled rows, which Monte Carlo and the finite-length prediction share.

A covariance between the antennas is held as its diagonal blocks, [..., G, K, K], so that the work grows linearly
with the radio units. Rows are [..., N, D·F]: the D taps of an antenna share its effective noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.blocks import (
    block_diagonal,
    diagonal_blocks,
    diagonal_of,
    from_diagonal,
    gram_blocks,
    split_columns,
    times_blocks,
)
from torchura._core.checks import require_finite
from torchura._core.random import generator, normal
from torchura._core.tensors import antenna_energy, at_precision, pool_antennas, signal_dtype, to_parts
from torchura.denoisers.contract import Denoised, checked, traits_of, uncompiled
from torchura.denoisers.probe import mixes_rows, warn_of_mixing
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.layers.covariance import covariance_block_of, follows_errors, posterior_covariance
from torchura.detectors.layers.denoising import assumed_log_odds
from torchura.detectors.layers.vamp import LARGEST_SLOPE, SMALLEST_ERROR, linear_filter
from torchura.system.channels.correlation import matrix_root
from torchura.system.channels.moments import channel_blocks
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import draw_channels
from torchura.theory.exact.state_evolution import noise_floor, vamp_load, vamp_spectrum

Progress: TypeAlias = Callable[[float], None]
"""Told the share of the work that is done."""

_BLOCK_ENTRIES = 2**18  # given to a denoiser at a time, so that its temporaries stay in the cache


class Noise(NamedTuple):
    """The covariance of the effective noise, in two parts: what the errors of the rows cause, and the rest."""

    interference: Tensor
    thermal: Tensor

    @property
    def total(self) -> Tensor:
        return self.interference + self.thermal


class Recursion:
    """A detector's state evolution on a true network.

    Args:
        evolution: What the detector declares.
        truth: The network.
        energy: The mean energy of the codewords.
        precision: Of the samples, as the denoisers take them.
        device: Where the denoisers are. All else is done on the CPU.

    Attributes:
        scenario: The same problem with codewords of unit energy.
        block: K, the number of antennas among which the noise can be correlated.
        follows_errors: Whether each slot's noise has directions of its own, which the denoisers' errors tell.
        needs_whole_slots: Whether a row's answer depends on other rows, so that no row can be tried alone.
        row_cost: The work of denoising one row, in entries.
    """

    def __init__(
        self,
        evolution: StateEvolution,
        truth: Scenario,
        energy: float = 1.0,
        precision: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        self.evolution, self.truth, self.device = evolution, truth.detach(), device
        self.scenario = self.truth.replace(noise_var=self.truth.noise_var / energy)
        self.dtype, self.iterations = signal_dtype(precision, truth.real), len(evolution.denoisers)
        assumed = evolution.assumed_noise_var
        self._assumed_noise = self.scenario.noise_var if assumed is None else assumed / energy
        self._floor = noise_floor(self.scenario)
        same_noise = evolution.noise_schedule is None and len(set(evolution.noise_scales or [1])) == 1
        self._layers_are_alike = same_noise and len(set(evolution.denoisers)) == 1
        self._layers_are_alike &= len(set(evolution.traffic or [None])) == 1
        self.block = _block_size(self.truth, evolution)
        self.follows_errors = evolution.noise_schedule is None and all(
            covariance_block_of(each, truth) and follows_errors(each) for each in set(evolution.denoisers)
        )
        self.needs_whole_slots = evolution.traffic is not None or self._mixes_rows()
        self.row_cost = truth.columns + traits_of(evolution.denoisers[0]).width

    def moment(self, rows: Tensor) -> Tensor:
        """Σ rowᴴ row over the rows and taps of [..., N, D·F], as blocks in double precision."""
        rows = rows.reshape(*rows.shape[:-2], -1, self.scenario.total_antennas)
        if self.block == 1:
            return antenna_energy(rows).double()[..., None, None]
        return gram_blocks(rows, rows, self.block).to(signal_dtype(torch.float64, self.scenario.real))

    def noise(self, error: Tensor) -> Noise:
        """The next effective noise, from the moment of the error that is fed back, divided by L."""
        scenario = self.scenario
        thermal = (scenario.noise_var + self._floor) * torch.eye(error.shape[-1], dtype=error.dtype)
        if self.evolution.algorithm != "vamp":
            return Noise(error, thermal.expand_as(error))
        v = error / (scenario.load.sum() * scenario.taps)
        e, load = vamp_spectrum(scenario, self.evolution.spectrum)[:, None], vamp_load(scenario)
        # The filter follows the noise that the detector assumes, and what it lets through follows the true one.
        assumed = self._assumed_noise + self._floor
        measured = pool_antennas(diagonal_of(v), scenario.antennas) + (scenario.noise_var - assumed) / e.mean()
        measured = measured.clamp_min(SMALLEST_ERROR * assumed / e.mean())[..., None, :]
        gain = linear_filter(e[:, 0], measured.mT, assumed.expand_as(measured).mT, load)[0].mT
        gain = split_columns(gain, error.shape[-1])
        leak = 1 - e * gain
        return Noise(v * (leak.mT @ leak / len(e) + load - 1) / load, thermal * (gain.mT @ (e * gain)) / len(e) / load)

    def coloured(self, white: Tensor, covariance: Tensor) -> Tensor:
        """White noise [..., N, D·F] given a covariance whose leading axes are those of the noise, or none."""
        rows = white.reshape(*white.shape[:-2], -1, self.scenario.total_antennas)
        if covariance.shape[-1] == 1:
            return scaled(rows, diagonal_of(covariance).sqrt()[..., None, :]).view_as(white)
        return times_blocks(rows, matrix_root(covariance)).reshape(white.shape)

    def denoise(self, t: int, r: Tensor, covariance: Tensor) -> Denoised:
        """Layer t's denoiser on r [slots, N, D·F], told of the noise as the detector would tell it.

        The Jacobian is given only if the denoiser returns one by itself. It has the shape of that noise.
        """
        plain = self._denoise(t, r, covariance, None)
        model: Any = None if self.evolution.traffic is None else self.evolution.traffic[t]
        if model is None:
            return plain
        by_sequence = plain.llr.unflatten(0, (-1, self.truth.sequence)) if self.truth.sequence else plain.llr
        evidence = model(by_sequence.to(self.device)).reshape(plain.llr.shape)
        assumed = assumed_log_odds(self.evolution.denoisers[t])
        log_odds = (model.log_odds if assumed is None else assumed).to(evidence.dtype) + evidence
        return self._denoise(t, r, covariance, log_odds)._replace(llr=plain.llr + evidence.cpu())

    def _mixes_rows(self) -> bool:
        """Asked anew for each prediction, since training can switch on a path between the rows."""
        scenario, found = self.scenario, False
        for each in map(uncompiled, dict.fromkeys(self.evolution.denoisers)):
            if traits_of(each).mixes_rows:
                return True
            if each.__module__.startswith("torchura."):
                continue
            rng, rows = generator(0, "probe"), scenario.row_location
            is_active = torch.from_numpy(rng.random((len(rows), 1)) < 0.25)
            variance = scenario.received_power.repeat_interleave(scenario.antennas).tile(scenario.taps) + self._floor
            noise = variance.sqrt() * normal(rng, (len(rows), scenario.columns), scenario.real)
            r = (is_active * draw_channels(scenario, rows, rng) + noise).to(self.device, self.dtype)
            if mixes_rows(each, r, variance.to(self.device, self.dtype.to_real())):
                found = True
                if not traits_of(each).jacobian_probes:
                    warn_of_mixing(each)
        return found

    def _denoise(self, t: int, r: Tensor, covariance: Tensor, log_odds: Tensor | None) -> Denoised:
        denoiser = self.evolution.denoisers[t]
        noise, form = self._told(t, covariance.expand(len(r), *covariance.shape[-3:]))
        size = max(1, _BLOCK_ENTRIES // (r.shape[1] * self.row_cost))
        blocks = []
        for start in range(0, len(r), size):
            rows, told = (each[start : start + size].to(self.device) for each in (r, noise))
            prior = {} if log_odds is None else {"log_odds": log_odds[start : start + size]}
            blocks.append(checked(denoiser(rows, told, **form, **prior), denoiser, rows, tuple(told.shape)))

        def joined(parts: tuple[Tensor, ...]) -> Tensor:
            return (parts[0] if len(parts) == 1 else torch.cat(parts)).cpu()

        means, llrs, jacobians = zip(*blocks, strict=True)
        require_finite(f"the mean of {type(denoiser).__name__} in sampled state evolution", mean := joined(means))
        return Denoised(mean, joined(llrs), None if jacobians[0] is None else joined(jacobians))

    def directions(self, t: int, covariance: Tensor, jacobian: Tensor | None) -> Tensor | None:
        """The covariance of each slot's errors by layer t's own posterior, in blocks; None unless it is followed."""
        if jacobian is None or not self.follows_errors:
            return None
        told = self._told(t, covariance)[0]
        if told.ndim == 3:
            told, jacobian = told.unsqueeze(1), jacobian.unsqueeze(1)
        errors = posterior_covariance(told, jacobian).unflatten(1, (self.scenario.taps, -1)).sum(1)
        if errors.shape[-1] != self.block:
            errors = diagonal_blocks(block_diagonal(errors), self.block)
        return at_precision(errors, torch.float64)

    def fed_back(self, error: Tensor, noise: Tensor, jacobian: Tensor | None = None) -> Tensor:
        """The error that the next iteration starts from, given the denoiser's and the noise that it saw [..., N, D·F].

        For AMP they are the same. VAMP takes out the mean slope p. Without the summed `jacobian` [..., D·F], that
        is the regression of the error on the noise, by Stein's lemma.
        """
        if self.evolution.algorithm != "vamp":
            return error
        shape = (*error.shape[:-2], -1, self.scenario.total_antennas)
        errors, noises = error.reshape(shape), noise.reshape(shape)
        if jacobian is None or jacobian.ndim >= error.ndim:  # it may be a matrix
            slope = (to_parts(errors) * to_parts(noises)).sum(-3).sum(-1) / antenna_energy(noises)
        else:
            slope = jacobian.real.reshape(shape).sum(-2) / errors.shape[-2]
        p = slope.nan_to_num(0).clamp(0, LARGEST_SLOPE)[..., None, :]
        return scaled(errors - scaled(noises, p), 1 / (1 - p)).view_as(error)

    def has_settled(self, noises: list[Tensor], tolerance: float) -> bool:
        """Whether the noise [..., B] of each iteration so far would move less than `tolerance` in all the rest."""
        if not self._layers_are_alike or len(noises) < 2:
            return False
        change = (noises[-1] / noises[-2]).log().reshape(-1, self.scenario.radio_units).mean(0).abs().max()
        return bool(change * (self.iterations - len(noises)) < tolerance)

    def by_iteration(self, values: list[Tensor], dim: int = 0) -> Tensor:
        """Stacked, with the last value for the iterations after the recursion settled."""
        return torch.stack(values + values[-1:] * (self.iterations - len(values)), dim)

    def per_radio_unit(self, covariance: Tensor) -> Tensor:
        """[..., B], the mean variance over each radio unit's antennas."""
        return diagonal_of(covariance).unflatten(-1, (-1, self.scenario.antennas)).mean(-1)

    def _told(self, t: int, covariance: Tensor) -> tuple[Tensor, dict[str, str]]:
        """The noise in the form that layer t's denoiser prefers, and the keyword that names that form."""
        evolution, scenario = self.evolution, self.scenario
        scale = 1.0 if evolution.noise_scales is None else evolution.noise_scales[t]
        variance = self.per_radio_unit(covariance)
        if evolution.noise_schedule is not None:
            variance = evolution.noise_schedule[t].cpu().expand_as(variance)
        variance = scale * variance.repeat_interleave(scenario.antennas, dim=-1)
        forms = traits_of(evolution.denoisers[t]).noise
        if not covariance_block_of(evolution.denoisers[t], scenario):
            return variance.repeat(1, scenario.taps).to(self.dtype.to_real()), {}
        diagonal = evolution.noise_schedule is not None or covariance.shape[-1] == 1
        blocks = from_diagonal(variance, scenario.antennas) if diagonal else scale * covariance
        blocks = blocks.repeat(1, scenario.taps, 1, 1).to(self.dtype)
        if forms[0] != "blocks":
            return block_diagonal(blocks), {}
        whole = blocks.shape[-1] > scenario.antennas
        return diagonal_blocks(block_diagonal(blocks), scenario.antennas) if whole else blocks, {"form": "blocks"}


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """values · factor at the precision of the values."""
    return values * factor.to(values.dtype)


def _block_size(scenario: Scenario, evolution: StateEvolution) -> int:
    """The errors are correlated only where the channel is, or where a denoiser takes it to be."""
    blocks = channel_blocks(scenario)
    forms = [traits_of(denoiser).noise for denoiser in set(evolution.denoisers)]
    if blocks is None or any("covariance" in each and "blocks" not in each for each in forms):
        return scenario.total_antennas
    return (
        scenario.antennas
        if blocks.triu(1).any() or any("covariance" in each or each[0] == "blocks" for each in forms)
        else 1
    )
