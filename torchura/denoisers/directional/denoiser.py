"""A learnable mixture of covariances."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, diagonal_blocks, diagonal_of, from_diagonal
from torchura._core.checks import Array, as_tensor, choice, whole
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.parts import kept_property
from torchura._core.random import generator, normal
from torchura._core.tensors import (
    at_precision,
    from_parts,
    full_precision,
    power,
    readable,
    real_dtype,
    signal_dtype,
    to_parts,
)
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised, Denoiser, Form, Traits
from torchura.denoisers.directional.fitting import Fitted, Samples, fit_components
from torchura.denoisers.directional.posterior import Gaussians, Rows, posterior
from torchura.denoisers.location import checked_log_odds, require_shapes
from torchura.denoisers.matched.denoiser import MatchedDenoiser
from torchura.system.channels.bank import ChannelBank
from torchura.system.channels.correlation import matrix_root, scale_blocks
from torchura.system.channels.moments import is_correlated, mean_gains
from torchura.system.scenario import Scenario, require_same_shape
from torchura.system.simulation.slots import draw_channels

_MOST_OWN_SETS = 32  # with more locations, few users have the thousands of vectors that each would need
# At first the learnable components together have this weight, and their factors this share of their power. That
# leaves the Bayes denoiser's answers as they are, and is enough for gradients to tell the components apart.
_FIRST_SHARE = 0.1
_FIRST_VECTORS = 20  # for each direction of each component, where the start has to be fitted
_LEAST_FLOOR = 1e-8  # of the gain; its logarithm is a parameter
_CHUNK_ENTRIES = 2**20  # of the largest intermediate array on a CPU, so that it stays in the cache


class CovarianceMixture(Denoiser):
    """A mixture of K covariances that learns where channels come from, from r [..., N, D·F] to `Denoised`.

    An active row picks one component k. At each radio unit, its antennas and taps are then Gaussian with the covariance

        gain · (A_k A_kᴴ + floor_k · I)

    where A_k has `rank` columns. One more component has the scenario's mean covariance, for channels that fit no other.
    At first it has nearly all the weight, which gives the Bayes denoiser. Learn the others with `fit`, by training, or
    from Y alone with `train(..., data=Y)`.

    With delays between the samples it starts from a fit to the scenario's own channel instead. In noise that is not
    white, the floor takes the noise's covariance in place of I, which is much faster and changes little.
    For such priors see Koller, Fesl, Turan and Utschick, "An asymptotically MSE-optimal estimator based on Gaussian
    mixture models" (2022).

    Args:
        scenario: Gives the activity and the gains. A zero gain stays zero.
        components: K.
        rank: How many directions a component has at each radio unit. It is cut to the number of antennas times taps.
        shared: Whether all locations share one set of components, or each has its own. By default they share if there
            are more than 32 locations, or if each has a single codeword.
        seed: For the starting weights and for `fit`.

    Example:
        >>> scenario = ura.Scenario([[1.0]], 0.1, 64, length=24, antennas=16, noise_var=0.5, channel=ura.Rays())
        >>> slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), split="train").batch(range(100))
        >>> denoiser = ura.CovarianceMixture(scenario, components=12, rank=3).fit(slots.x[slots.active])
        >>> denoiser.covariances.shape
        torch.Size([1, 12, 1, 16, 16])
    """

    prior_gains: Tensor
    prior_log_odds: Tensor
    _mean_root: Tensor
    _row_location: Tensor
    _fits_channels = True  # training may start it from `fit`
    _transfers_whole = True  # its weights mean nothing without each other

    def __init__(
        self, scenario: Scenario, components: int = 48, rank: int = 8, *, shared: bool | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.scenario = scenario = scenario.detach()
        self.components, self.rank = whole("components", components), whole("rank", rank)
        self.seed = whole("seed", seed, 0)
        if shared is None:
            shared = scenario.locations > _MOST_OWN_SETS or bool((scenario.codewords == 1).all())
        elif not isinstance(shared, bool | np.bool_):
            raise TorchuraError(f"shared must be True, False or None, got {shared!r}")
        self.shared = bool(shared)

        size = scenario.taps * scenario.antennas
        sets = 1 if self.shared else scenario.locations
        shape = (sets, self.components, scenario.radio_units, size, min(self.rank, size))
        # Decoding one slot holds a few arrays with a line for each direction, over all rows and all entries of a block.
        lines = math.prod(shape[1:3]) * shape[4]
        require_memory(
            32 * math.prod(shape) + 32 * lines * (scenario.total_codewords + size),
            f"a mixture of {self.components:,} components of rank {shape[4]:,}"
            + ("" if sets == 1 else f" for {sets:,} locations"),
            "use fewer components or a lower rank" + ("" if sets == 1 else ", or shared=True"),
        )
        factors = math.sqrt(_FIRST_SHARE / shape[4]) * normal(generator(self.seed, "weights"), shape, scenario.real)
        logits = torch.full((sets, self.components + 1), math.log(_FIRST_SHARE / self.components))
        logits[:, -1] = math.log(1 - _FIRST_SHARE)
        self.factors = nn.Parameter(to_parts(factors).to(torch.get_default_dtype()).contiguous())
        self.log_floors = nn.Parameter(torch.full(shape[:3], math.log(1 - _FIRST_SHARE)))
        self.logits = nn.Parameter(logits)
        self.log_gain_shift = nn.Parameter(torch.zeros(sets, scenario.radio_units))  # of the Bayes component
        self.register_buffer("prior_gains", scenario.gains.clone())
        self.register_buffer("prior_log_odds", scenario.activity.logit())
        self._derive()
        if not scenario.on_grid:
            self._start_from_scenario()

    def _derive(self) -> None:
        scenario = self.scenario
        vars(self).pop("traits", None)
        self._shape, self._sizes = (scenario.total_codewords, scenario.columns), scenario.codewords.tolist()
        self._taps = scenario.taps
        self._has_one_gain = bool((self.prior_gains == self.prior_gains[0]).all())
        root = matrix_root(_mean_covariance(scenario, self.shared))
        self.register_buffer("_mean_root", to_parts(root).contiguous().to(self.prior_gains), persistent=False)
        self.register_buffer("_row_location", scenario.row_location.to(self.prior_gains.device), persistent=False)

    @kept_property
    def traits(self) -> Traits:
        """It takes a prior and any form of noise, and prefers a covariance for each radio unit."""
        _, components, units, size, rank = self.factors.shape[:5]
        width = units * (components * rank + size)
        return Traits(
            ("blocks", "antenna", "row"), gives_jacobian=True, width=width, takes_prior=True, takes_directions=True
        )

    @property
    def weights(self) -> Tensor:
        """[U or 1, K], the probability of each component. The rest is that of the mean covariance."""
        return self.logits.softmax(-1)[:, :-1]

    @property
    def covariances(self) -> Tensor:
        """[U or 1, K, B, D·M, D·M], E[hᴴh] of each component at each radio unit, for a gain of 1."""
        factors = from_parts(self.factors)
        floors = self.log_floors.exp()[..., None].expand(factors.shape[:-1]).diag_embed()
        return (factors @ factors.mH + floors).mT / self._taps

    def check(self, scenario: Scenario) -> None:
        """The scenario must have the sizes of the denoiser's own."""
        require_same_shape(scenario, self.scenario, "the scenarios of the detector and its denoiser")

    def untrained(self, scenario: Scenario) -> nn.Module:
        """The Bayes denoiser for the mean gains, or for the mean covariance if the antennas are correlated."""
        if not scenario.on_grid:
            return MatchedDenoiser(scenario)
        full_covariance = is_correlated(scenario) and scenario.delays is None
        return BernoulliGaussian(scenario.replace(gains=mean_gains(scenario)), full_covariance=full_covariance)

    def forward(
        self,
        r: Tensor,
        noise_var: Tensor,
        *,
        form: Form = "antenna",
        log_odds: Tensor | None = None,
        directions: Tensor | None = None,
    ) -> Denoised:
        """Denoise `r` [..., N, D·F] in noise of the variance `noise_var` [..., D·F]; see `Denoised`.

        `Traits` describes `form`, `log_odds` and `directions`. Where each row has its own noise, the antennas and taps
        of a radio unit keep their mean proportions, and share their mean slope.
        """
        choice("form", form, ("antenna", "blocks", "row"))
        require_shapes(self.scenario, self._shape, r, noise_var, form)
        leading, precision = r.shape[:-2], real_dtype(r)
        if log_odds is None:
            log_odds = self.prior_log_odds[self._row_location]
        log_odds = checked_log_odds(log_odds, r.shape[:-1]).to(precision).reshape(-1, r.shape[-2])
        own_axes = noise_var.shape[-{"antenna": 1, "row": 2, "blocks": 3}[form] :]
        noise = at_precision(noise_var, precision).expand(*leading, *own_axes).reshape(-1, *own_axes)

        if directions is not None:
            if form != "row":
                raise TorchuraError("directions go with form='row'; otherwise give a covariance, with form='blocks'")
            axes = (self.scenario.radio_units, self.scenario.antennas, self.scenario.antennas)
            if directions.shape[-3:] != axes:
                raise TorchuraError(f"directions must end in the axes {list(axes)}, got {list(directions.shape)}")
            directions = directions.expand(*leading, *axes).reshape(-1, *axes).tile(self._taps, 1, 1)

        with full_precision(r):
            columns = self._as_columns(r.reshape(-1, *r.shape[-2:]))
            if form == "row":
                mean, llr, jacobian = self._in_noise_of_each_row(columns, noise, directions, log_odds)
            else:
                blocks = noise if form == "blocks" else from_diagonal(noise, self.scenario.antennas)
                mean, llr, jacobian = self._in_common_noise(columns, blocks, log_odds)
        if form == "antenna":
            jacobian = diagonal_of(jacobian)
        return Denoised(
            self._as_rows(mean).reshape(r.shape), llr.view(r.shape[:-1]), jacobian.reshape(*leading, *own_axes)
        )

    @torch.no_grad()
    def fit(self, vectors: Array, location: Array | None = None, *, rounds: int = 12) -> Self:
        """Fit the components to channel samples by expectation-maximisation, in place.

        Args:
            vectors: Noiseless channels of active users, shaped like rows of X: [U, S, D·F], or [S, D·F] as for a
                `ChannelBank`. Each set of components needs `components` × `rank` of them, and does well with ten times
                as many.
            location: [S], the location of each of [S, D·F] vectors. Without it, they hold for every location. If shared
                components serve unequal gains, each vector is then scaled to a power of 1 at each radio unit.
            rounds: How many EM steps to take.
        """
        bank = ChannelBank(as_tensor("vectors", vectors), location)
        if bank.vectors.shape[1] != self._shape[1]:
            raise TorchuraError(
                f"vectors must have {self._shape[1]} columns, one for each tap and antenna, got {bank.vectors.shape[1]}"
            )
        if self.scenario.real and bank.vectors.is_complex():
            raise TorchuraError("vectors are complex, but the scenario is real")
        if bank.location is not None and bank.location[-1] >= self.scenario.locations:
            raise TorchuraError(
                f"the scenario's locations are 0 to {self.scenario.locations - 1}, "
                f"but the vectors' run to {bank.location[-1]}"
            )
        is_user = bank.vectors.ne(0).any(1)  # the rows of idle codewords are no channels
        if not is_user.any():
            raise TorchuraError("the vectors are all zero; give the rows of active users")
        noise = torch.zeros(int(is_user.sum()), self.scenario.radio_units, dtype=torch.float64)
        location = None if bank.location is None else bank.location[is_user]
        self._fit_in_noise(bank.vectors[is_user], location, noise, whole("rounds", rounds))
        return self

    def extra_repr(self) -> str:
        return f"components={self.components}, rank={self.rank}, shared={self.shared}"

    @property
    def _has_location_weights(self) -> bool:
        return not self.shared and self.scenario.locations > 1

    @torch.no_grad()
    def _fit_in_noise(self, vectors: Tensor, location: Tensor | None, noise: Tensor, rounds: int) -> None:
        """`fit` for vectors [S, D·F] in white `noise` [S, B]. Nothing is changed unless every set can be fitted."""
        sets, components, units, size, rank = self.factors.shape[:5]
        require_memory(32 * len(vectors) * (components + 2 * units * size), "fitting the mixture", "give fewer vectors")
        vectors = vectors.to(torch.float64 if self.scenario.real else torch.complex128)
        vectors = self._as_columns(vectors[None])[0].permute(2, 0, 1)
        if location is None or self.shared:
            chosen = [torch.ones(len(vectors), dtype=torch.bool)] * sets
        else:
            chosen = [location == index for index in range(sets)]
        for index, mask in enumerate(chosen):
            self._require_enough(int(mask.sum()), index if location is not None and sets > 1 else None)

        fits = []
        for index, mask in enumerate(chosen):
            gains = self._gains_of(vectors, location, index)[mask] / self._taps
            samples = Samples.of(vectors[mask], noise[mask], gains)
            root, rng = from_parts(self._mean_root[index].cpu().double()), generator(self.seed, "fit", index)
            fits.append(fit_components(samples, root @ root, components, rank, rounds, rng))
        directions, values, floors, weights, gain = Fitted(*map(torch.stack, zip(*fits, strict=True)))
        self.factors.copy_(to_parts(directions * values.sqrt().unsqueeze(-2)))
        self.log_floors.copy_((floors + _LEAST_FLOOR * gain[:, None]).clamp_min(1e-30).log())
        self.logits.copy_(weights.log())
        self.log_gain_shift.copy_(gain.clamp_min(1e-30).log())

    def _start_from_scenario(self) -> None:
        """With paths between the samples, even the Bayes denoiser is a mixture: over the users' timing offsets."""
        sets, components, _, _, rank = self.factors.shape[:5]
        location = torch.arange(_FIRST_VECTORS * components * rank * sets) % self.scenario.locations
        self.fit(draw_channels(self.scenario, location, generator(self.seed, "weights", 1)), location, rounds=4)

    def _require_enough(self, count: int, location: int | None) -> None:
        rank = self.factors.shape[4]
        if count >= self.components * rank:
            return
        where, way_out = ("", "") if location is None else (f" for location {location}", ", or set shared=True")
        raise TorchuraError(
            f"{self.components} components of rank {rank} need at least {self.components * rank:,} vectors, but there "
            f"are {count:,}{where}; give more, or use fewer components{way_out}"
        )

    def _gains_of(self, vectors: Tensor, location: Tensor | None, index: int) -> Tensor:
        """[S, B], the gains by which the set with this `index` would be scaled for the vectors [S, B, D·M]."""
        gains = self.prior_gains.cpu().double()
        if location is not None:
            return gains[location]
        if self.shared and not self._has_one_gain:
            return self._taps * power(vectors).mean(2)
        return gains[index].expand(len(vectors), -1)

    def _in_common_noise(self, r: Tensor, blocks: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a covariance [slots, D·B, M, M]. The Jacobian has the same shape."""
        mean, llr, jacobians = self._posterior(r, self._of_columns(blocks).to(r.dtype), None, log_odds)
        jacobian = diagonal_blocks(torch.stack(jacobians).sum(0).mT, self.scenario.antennas)
        return mean, llr, jacobian.transpose(1, 2).flatten(1, 2)

    def _in_noise_of_each_row(
        self, r: Tensor, c: Tensor, directions: Tensor | None, log_odds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For variances [slots, N, D·F]. Each row is scaled, so that all are left with the same noise."""
        deviation = self._as_columns(c).sqrt()
        least = deviation.amin(2, keepdim=True)  # a dead antenna's is huge
        variance = (deviation / least).mean(-1).square()
        scale = least.reciprocal()
        if directions is None:
            noise = variance.diag_embed()
        else:
            noise = scale_blocks(self._of_columns(directions), variance.sqrt().flatten(1))
        mean, llr, traces = self._posterior(r * scale, noise.to(r.dtype), scale.squeeze(2), log_odds)
        shares = variance.reciprocal() / variance.reciprocal().sum(-1, keepdim=True)
        return mean * least, llr, self._as_rows(shares.unsqueeze(-1) * torch.cat(traces, dim=-1).unsqueeze(2))

    def _posterior(
        self, r: Tensor, noise: Tensor, scale: Tensor | None, log_odds: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """For all rows, which have been multiplied by `scale` [slots, B, N]. There is a Jacobian for each set."""
        results, start = [], 0
        for index, size in enumerate([r.shape[-1]] if self.shared else self._sizes):
            own = slice(start, start + size)
            start += size
            if self.shared and not self._has_one_gain:
                gain = self.prior_gains[self._row_location].mT
            else:
                gain = self.prior_gains[index, :, None]
            gain = (gain / self._taps).to(real_dtype(r)).expand(r.shape[0], -1, -1)
            if scale is not None:
                gain = gain * scale[..., own] * scale[..., own]
            rows = Rows(r[..., own], noise, gain, log_odds[:, own])
            results.append(self._in_chunks(self._prior(index, r), rows, by_row=scale is not None))
        means, llrs, jacobians = zip(*results, strict=True)
        return torch.cat(means, dim=-1), torch.cat(llrs, dim=-1), list(jacobians)

    def _in_chunks(self, prior: list[Gaussians], rows: Rows, *, by_row: bool) -> tuple[Tensor, ...]:
        if not readable(rows.r):
            return posterior(prior, rows, by_row=by_row)
        slots = max(1, _CHUNK_ENTRIES // (rows.r.shape[-1] * self.traits.width))
        chunks = zip(*(each.split(slots) for each in rows), strict=True)
        results = [posterior(prior, Rows(*chunk), by_row=by_row) for chunk in chunks]
        return tuple(torch.cat(each) for each in zip(*results, strict=True))

    def _prior(self, index: int, like: Tensor) -> list[Gaussians]:
        """The components of one set, and the Bayes denoiser's."""
        precision = real_dtype(like)
        log_weights = self.logits[index].to(precision).log_softmax(-1)
        factors = from_parts(self.factors[index].to(precision)).transpose(0, 1)
        learned = Gaussians(factors, self.log_floors[index].to(precision).exp().mT, log_weights[:-1])
        root = self._mean_root[index] * (self.log_gain_shift[index] / 2).exp().view(-1, 1, 1, 1)
        return [learned, Gaussians(from_parts(root.to(precision)).unsqueeze(1), None, log_weights[-1:])]

    def _of_columns(self, blocks: Tensor) -> Tensor:
        """From a covariance of rows, [slots, D·B, M, M], to that of their columns, [slots, B, D·M, D·M]."""
        return block_diagonal(blocks.unflatten(1, (self._taps, -1)).transpose(1, 2)).mT

    def _as_columns(self, rows: Tensor) -> Tensor:
        """From [slots, N, D·F] to [slots, B, D·M, N]."""
        split = rows.unflatten(-1, (self._taps, -1, self.scenario.antennas))
        return split.permute(0, 3, 2, 4, 1).flatten(2, 3).contiguous()

    def _as_rows(self, columns: Tensor) -> Tensor:
        """The way back."""
        return columns.unflatten(2, (self._taps, -1)).permute(0, 4, 2, 1, 3).flatten(2)


def _mean_covariance(scenario: Scenario, shared: bool) -> Tensor:
    """[U or 1, B, D·M, D·M], the covariance of a column that the Bayes denoiser assumes, with a mean diagonal of 1."""
    antennas = torch.eye(scenario.antennas, dtype=torch.float64).expand(1, scenario.radio_units, -1, -1)
    if is_correlated(scenario):
        antennas = diagonal_blocks(scenario.channel.antenna_correlation(scenario), scenario.antennas).flatten(1, 2).mT
    taps = scenario.taps * scenario.replace(gains=torch.ones_like(scenario.gains)).tap_gains.mT
    if shared:
        antennas, taps = antennas.mean(0, keepdim=True), taps.mean(0, keepdim=True)
    covariance = block_diagonal(taps[..., None, None] * antennas.unsqueeze(2))
    return covariance.to(signal_dtype(torch.float64, scenario.real))
