"""Slots drawn from a mixture of laws, each with the ratio of the true density to the mixture's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.random import generator, normal
from torchura._core.tensors import signal_dtype
from torchura.evaluation.rare.evidence import Codewords, Evidence, modes_of
from torchura.evaluation.rare.laws import FADE, Laws, Tag, weights
from torchura.evaluation.rare.tilts import CORRELATED, QUIET, Fades
from torchura.system.channels.channel import Latents
from torchura.system.channels.moments import mean_gains
from torchura.system.scenario import Scenario
from torchura.system.simulation.draws import Draw, draw_slots
from torchura.system.simulation.slots import SlotDataset
from torchura.system.simulation.streams import Streams
from torchura.theory.exact.modes import half

_NOISE_STEPS = 30  # of the fixed point for the noise after cancellation; the ladders need it only roughly


class Weighted(NamedTuple):
    """The draw of some slots, their `weight` [slots], and the log of each law's density ratio [slots, laws]."""

    draw: Draw
    weight: Tensor
    log_ratios: Tensor


class _Users(NamedTuple):
    """The J users of one slot. Their channels are `taps` @ (`white` + `sight`), before any antenna correlation.

    Attributes:
        codeword: [J], which of the slot's active rows each has sent.
        taps: [J, B, D, P], in units of the noise.
        white, sight: [J, B, P, M].
    """

    codeword: Tensor
    taps: Tensor
    white: Tensor
    sight: Tensor | None


class Sampler:
    """Tilted slots for the network of a `SlotDataset`. Each is a pure function of its index and of the mixture.

    Attributes:
        laws: The `Laws`.
        shares: [laws], of the mixture.
        pilot_slots: How many slots the shares were tuned on. It enters the seed, so that none of those comes again.
        fades: Whether the channel has a known Gaussian part. Without one, only the activity and the noise are tilted.
    """

    def __init__(self, slots: SlotDataset) -> None:
        scenario = self.scenario = slots.scenario
        if not scenario.noise_var:
            raise TorchuraError("importance sampling needs some noise, and noise_var is 0")
        self._dtype, self._location = signal_dtype(torch.float64, scenario.real), scenario.row_location
        self._codewords, self._fading = Codewords(scenario, slots.codebook), scenario.channel._gaussian_part()
        self.fades = self._fading is not None
        typical = scenario if self.fades else scenario.replace(gains=mean_gains(scenario))
        gains, energy = typical.tap_gains.mT / scenario.noise_var, self._codewords.overlap[:, 0, 0].real
        self._roots = gains.sqrt().diag_embed().to(self._dtype)[self._location].transpose(0, 1)
        self._antenna_modes, self._rotation = torch.ones_like(gains[..., :1, None]), None
        if self.fades and (blocks := self._fading._antenna_blocks(scenario)) is not None:
            values, vectors = torch.linalg.eigh(blocks.to(self._dtype))
            self._antenna_modes = self._antenna_modes * values.clamp_min(0)[:, :, None]
            self._rotation = vectors.expand(len(gains), -1, -1, -1)[self._location].transpose(0, 1)
        snr, shadowed = _after_cancelling(scenario, gains * energy.mean()), self.fades and self._fading.shadowing_db > 0
        self.laws = Laws(scenario, snr, self._antenna_modes, energy, shadowed, self.fades)
        self.shares, self.pilot_slots = self.laws.first_shares, 0

    def draw(self, slots: SlotDataset, indices: Sequence[int]) -> Weighted:
        """The tilted slots that take the place of these."""
        scenario, positions = self.scenario, list(map(slots._position, indices))

        def generators(part: int) -> list[np.random.Generator]:
            return [generator(slots.seed, slots.split, index, self.pilot_slots, part) for index in positions]

        rngs = generators(0)
        tags, tagged, drawn = zip(*(self.laws.choose(self.shares, rng) for rng in rngs), strict=True)
        active = np.stack(drawn)
        slot, rows = torch.from_numpy(active).nonzero().mT
        location, streams = self._location[rows], Streams(rngs, active.sum(1).tolist())
        paths = 1 if scenario.delays is None else len(scenario.delays.paths)
        if self.fades:
            latents = self._fading._latents(scenario, location, streams, paths)
            senders = self._fading._composed(scenario, location, latents)
        else:
            senders = scenario.channel.draw_senders(scenario, location, streams, paths)
        first = draw_slots(scenario, generators(1), self._dtype, active=active, senders=senders)
        noise = _by_unit(scenario, first.noise / math.sqrt(scenario.noise_var))

        users: Sequence[_Users | None] = [None] * len(tags)
        shadow = torch.zeros(len(self.laws.shadow), len(rows), dtype=torch.float64)
        if self.fades:
            codeword = torch.arange(len(rows)) if latents.codeword is None else latents.codeword
            if latents.shadowing is not None:
                depth = (torch.tensor(tags)[slot, -1] * (rows == torch.tensor(tagged)[slot]))[codeword]
                shifts = self.laws.shadow[:, location[codeword]]
                latents.shadowing.sub_(shifts[depth, torch.arange(len(codeword))])
                shadow.index_add_(1, codeword, -(shifts * (latents.shadowing + shifts / 2)).sum(-1))
            users = self._users(latents, codeword, first, streams)

        by_slot = rows.split(streams.sizes), shadow.split(streams.sizes, 1), noise, users, tags, tagged, rngs
        log_ratios = torch.stack([self._tilt(*each) for each in zip(*by_slot, strict=True)])
        if self.fades:
            senders = self._fading._composed(scenario, location, latents)
        # The same generators give the same delays again.
        dtype = signal_dtype(slots.codebook.energy.dtype, scenario.real)
        draw = draw_slots(scenario, generators(1), dtype, active=active, senders=senders)
        draw = draw._replace(noise=(math.sqrt(scenario.noise_var) * noise.transpose(1, 2).flatten(2)).to(dtype))
        return Weighted(draw, weights(log_ratios, self.shares), log_ratios)

    def _users(self, latents: Latents, codeword: Tensor, draw: Draw, streams: Streams) -> list[_Users]:
        """Those of each slot. Their `white` is a view of the latents'."""
        scenario, (count, paths, _) = self.scenario, latents.white.shape
        amplitude, sight = self._fading._amplitudes(latents)
        taps = amplitude[:, :, None].to(self._dtype) / math.sqrt(scenario.noise_var)
        if scenario.delays is not None and draw.arrivals is not None:
            each_path = scenario.delays.powers.sqrt().diag().to(self._dtype).repeat(count, 1, scenario.radio_units)
            response = draw.arrivals._replace(paths=each_path).taps(scenario)
            taps = taps * response.unflatten(1, (scenario.taps, scenario.radio_units, paths)).transpose(1, 2)
        white, sight = _by_unit(scenario, latents.white), None if sight is None else _by_unit(scenario, sight)
        ends = np.cumsum([0, *streams.regrouped(codeword).sizes])
        parts = zip(map(slice, ends[:-1], ends[1:]), np.cumsum([0, *streams.sizes]), strict=False)
        return [
            _Users(codeword[own] - first, taps[own], white[own], None if sight is None else sight[own])
            for own, first in parts
        ]

    def _tilt(
        self,
        rows: Tensor,
        shadow: Tensor,
        noise: Tensor,
        users: _Users | None,
        tag: Tag,
        row: int,
        rng: np.random.Generator,
    ) -> Tensor:
        """Move one slot's noise [B, L, M] and fast fading in place, and return its log ratios [laws]."""
        scenario, laws, roots, location = self.scenario, self.laws, self._roots.clone(), self._location[rows]
        if users is not None:
            sent = self._codewords.adjoint[rows[users.codeword]].flatten(0, 1)
            total = roots.new_zeros(len(rows), *roots[:, 0].shape)
            variance, vectors = modes_of(total.index_add_(0, users.codeword, users.taps @ users.taps.mH))
            roots[:, rows] = (vectors * variance.clamp_min(0).sqrt()[..., None, :]).transpose(0, 1)
        evidence = Evidence(self._codewords, rows, roots, self._rotation, self.fades)

        def signal(users: _Users, fading: Tensor) -> Tensor:
            return sent.mH @ (users.taps @ fading).transpose(0, 1).flatten(1, 2)

        mu = self._antenna_modes[location].transpose(0, 1)
        sight = torch.zeros_like(mu)
        if users is not None and users.sight is not None:
            sight = evidence(signal(users, users.sight))[0][:, rows]
        fades = Fades(laws.fade[:, location], evidence.snr, mu, sight)
        y = noise if users is None else noise + signal(users, users.white)
        view, fresh, rest = 0, None, torch.ones((), dtype=torch.float64)
        if tag.kind == FADE:
            unit = normal(rng, (scenario.radio_units, scenario.taps, scenario.antennas), scenario.real)
            fresh = fades.modes(tag.rung, int((rows == row).nonzero()), unit)
        elif row >= 0:
            view, fresh = int(tag.variant == CORRELATED), laws.alarms.modes(tag.rung, row, rng)
            if tag.variant == QUIET:
                rest = laws.alarms.quiet[tag.rung, self._location[row], :, None, None].sqrt()
        if fresh is not None:
            push = evidence.push(y, view, row, fresh, rest)
            noise += push
            if users is not None:
                white, taps = users.white, users.taps
                white += taps.mH @ (sent @ push).unflatten(1, (len(taps), scenario.taps)).transpose(0, 1)
                y = noise + signal(users, white)

        e = evidence(y)
        fade = half(scenario) * fades.log_ratios(e[0][:, rows])
        if not evidence.present.all():
            # A mode that the signal lacks is a Gaussian that nothing depends on. It is drawn as if it existed.
            spare = normal(rng, e.shape, scenario.real)
            if fresh is not None:
                spare[view, :, row] = fresh
            e = e.where(evidence.present[..., None], spare)
        return laws.log_ratios(rows, fade, shadow, laws.alarms.log_ratios(e, *evidence.beside(y, e)))


def _after_cancelling(scenario: Scenario, snr: Tensor) -> Tensor:
    """The SNR [U, B, D] of each tap behind a linear MMSE filter that knows who is active, in a typical slot."""
    noise = torch.ones_like(snr[0, :, :1])
    for _ in range(_NOISE_STEPS):
        noise = 1 + torch.einsum("u,ubd->b", scenario.load * scenario.activity, snr * noise / (snr + noise))[:, None]
    return snr / noise


def _by_unit(scenario: Scenario, values: Tensor) -> Tensor:
    """[items, rows, F] as a view [items, B, rows, M]."""
    return values.unflatten(2, (scenario.radio_units, scenario.antennas)).transpose(1, 2)
