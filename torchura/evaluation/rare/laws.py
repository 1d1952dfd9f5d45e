"""The laws that slots are drawn from, and their shares in the mixture.

A law is a crowd and a tag. The crowd raises every activity. The tag picks one row and tilts it: toward a miss, for
which it makes the row active, or toward a false alarm. The depth at which a detector errs is not known beforehand,
so every depth has a law, and a pilot run moves the shares.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura.evaluation.rare.tilts import ALARM_VARIANTS, DEEPEST, Alarms, fade_ladder
from torchura.system.scenario import Scenario
from torchura.theory.exact.modes import half

PLAIN, FADE, FALSE_ALARM = range(3)
# How many standard deviations more users than usual, and each crowd's first share among tagged slots.
_CROWDS = {0.0: 0.55, 1.5: 0.25, 3.0: 0.12, 4.5: 0.05, 6.5: 0.03}
_SHADOWS = (0.0, 1.5, 3.0)  # standard deviations by which a faded user's shadowing is lowered
_STRONG_DEVIATIONS, _STRONG_SHARE = 3.0, 0.08  # one more law raises a user's shadowing, so that it drowns the others
# AMP takes all codewords to have one energy, and raises most false alarms on those that are this share away from it.
_UNUSUAL_ENERGY, _MOST_UNUSUAL = 0.08, 8.0
_FADE_ORDER = 4  # with four antennas, a codeword of energy e is missed in proportion to e⁻⁴
_FIRST_SHARES = (0.25, 0.4, 0.35)  # of crowds alone, fades and false alarms
_LEAST_PLAIN, _KEPT = 0.1, 0.25  # the shares of the true law and of the first mixture, whatever the pilot has seen
# Counting is fair at rates above this. Half the slots are then plain, so that no variance more than doubles.
_COMMON_RATE = 7e-5
_TUNING_STEPS = 8  # more would fit the few heaviest slots of the pilot


class Tag(NamedTuple):
    """What is done to one row. All are indices, and the last is the shadow of a fade or the variant of an alarm."""

    kind: int
    rung: int = 0
    pick: int = 0
    variant: int = 0


class Laws:
    """All pairs of a crowd and a tag, numbered crowd by crowd. Law 0 is the true one.

    Args:
        scenario: The true network.
        snr: [U, B, D], the typical SNR of each tap once the other users are cancelled.
        antenna_modes: [U, B, 1, M or 1], the eigenvalues of the antennas' correlation.
        energy: [N], of the codewords.
        shadowed: Whether users have a shadowing that can be lowered.
        fades: Whether their fast fading can be shrunk.

    Attributes:
        activity: [crowds, N].
        fade: [rungs, U], the θ of each fade.
        shadow: [shadows, U, B], by how many standard deviations a fade lowers the shadowing.
        alarms: The `Alarms`.
        first_shares: [laws], before any pilot.
    """

    def __init__(
        self, scenario: Scenario, snr: Tensor, antenna_modes: Tensor, energy: Tensor, shadowed: bool, fades: bool
    ) -> None:
        location, activity, self._fades = scenario.row_location, scenario.activity[scenario.row_location], fades
        crowds, crowd_shares = torch.tensor(list(_CROWDS.items()), dtype=torch.float64).mT
        self._more = (crowds / (activity @ (1 - activity)).sqrt().clamp_min(1)).log1p()
        self.activity = (activity.logit() + self._more[:, None]).sigmoid()
        self._log_scale = (activity * self._more[:, None].expm1()).log1p().sum(1)

        snr = snr.sort().values[..., None]
        a = snr * antenna_modes
        self.fade, self.alarms = fade_ladder(scenario, a * fades), Alarms(scenario, snr, antenna_modes, fades)
        matters = torch.nn.functional.normalize((a / (1 + a)).sum((2, 3)), dim=1)
        self.shadow = torch.tensor((*_SHADOWS, -_STRONG_DEVIATIONS) if shadowed else (0.0,))[:, None, None] * matters
        if shadowed:
            self.fade = torch.cat([torch.zeros_like(self.fade[:1]), self.fade])

        # A row is picked evenly, or by Chernoff's bound on the chance that its LLR has the wrong sign.
        bounds = [(t * a.log1p() - (t * a).log1p()).mean(3).sum((1, 2)) for t in (0.1, 0.2, 0.35, 0.5)]
        risk = half(scenario) * scenario.antennas * torch.stack(bounds).amin(0)[location]
        weak = (risk - risk.max()).clamp_min(-DEEPEST).exp()
        preference, energy = (
            torch.stack([torch.ones_like(weak), *[weak] * bool(weak.min() < 0.5)]),
            energy / energy.mean(),
        )
        self._to_fade = preference * energy.clamp(0.5, 2) ** -_FADE_ORDER
        self._to_alarm = preference * (1 + ((energy - 1) / _UNUSUAL_ENERGY).square().clamp_max(_MOST_UNUSUAL))

        picks = range(len(self._to_fade))
        self.tags = [
            Tag(PLAIN),
            *(Tag(FADE, *each) for each in product(range(len(self.fade)), picks, range(len(self.shadow)))),
            *(Tag(FALSE_ALARM, *each) for each in product(range(len(self.alarms)), picks, ALARM_VARIANTS)),
        ]
        kind, rung, pick, variant = torch.tensor(self.tags).mT
        self._log_candidates = (self.activity @ self._to_fade.mT)[:, pick].log().where(kind == FADE, 0)
        shares = crowd_shares[:, None] * (torch.tensor(_FIRST_SHARES) / kind.bincount())[kind]
        shares[:, 0] = _FIRST_SHARES[PLAIN] / len(crowds)
        if shadowed:  # a strong user is picked evenly, and does not fade
            strong = (kind == FADE) & (variant == len(_SHADOWS))
            shares[:, strong] = _STRONG_SHARE * crowd_shares[:, None] * (rung + pick == 0)[strong]
        self.first_shares = shares.flatten() / shares.sum()

    def choose(self, shares: Tensor, rng: np.random.Generator) -> tuple[Tag, int, np.ndarray]:
        """The tag of a random law, the row that it picks or else −1, and which rows are active."""
        crowd, index = divmod(_pick(shares.numpy(), rng), len(self.tags))
        tag, activity, row = self.tags[index], self.activity[crowd].numpy(), -1
        active = rng.random(len(activity)) < activity
        if tag.kind == FADE:
            active[row := _pick(activity * self._to_fade[tag.pick].numpy(), rng)] = True
        elif tag.kind == FALSE_ALARM and not active.all():
            row = _pick(self._to_alarm[tag.pick].numpy() * ~active, rng)
        return tag, row, active

    def log_ratios(self, rows: Tensor, fade: Tensor, shadow: Tensor, alarm: Tensor) -> Tensor:
        """[laws], the log of each law's density over the true one, at a slot whose active rows are `rows` [K].

        `fade` [rungs, K], `shadow` [shadows, K] and `alarm` [rungs, variants, N] are those logs given the tagged row.
        Any row may have been the tagged one, so the ratio is a sum over them.
        """
        fades = (fade[:, None, None] + self._to_fade[:, None, rows].log() + shadow).logsumexp(-1)
        chances = self._to_alarm.log().index_fill(1, rows, -math.inf).log_softmax(1)
        alarms = (alarm[:, None] + chances[:, None]).logsumexp(-1)
        if len(rows) == chances.shape[1]:  # no row is idle, so nothing was done
            alarms.zero_()
        tags = torch.cat([fades.new_zeros(1), fades.flatten(), alarms.flatten()])
        return ((self._more * len(rows) - self._log_scale)[:, None] + tags - self._log_candidates).flatten()

    def tuned(self, log_ratios: Tensor, weight: Tensor, errors: Tensor) -> Tensor:
        """The shares [laws] that measure MD and FA best, by a pilot whose slots had `errors` [2, slots], as rates."""
        common = (errors @ weight / len(weight) > _COMMON_RATE).tolist()
        plain = 0.5 if any(common) or not self._fades else _LEAST_PLAIN
        fixed = (1 - plain) * _KEPT * self.first_shares
        fixed[0] += plain
        free, shares = 1 - fixed.sum(), fixed.clone()
        needs = [0.25 if each else 1.0 for each in common]  # a common rate already has the plain slots
        for need, counted in zip(needs, errors, strict=True):
            budget, own, erring = free * need / sum(needs), self.first_shares, counted > 0
            top = log_ratios[erring].amax(1, keepdim=True)
            ratios = (log_ratios[erring] - top).exp()
            # The second moment is Σ cost / mixture. Each step moves shares toward the laws that lower it most.
            cost = ((counted.square() * weight)[erring].log() - top[:, 0]).softmax(0)
            for _ in range(_TUNING_STEPS if erring.any() else 0):
                own = own * (cost / (ratios @ (fixed + budget * own)).square() @ ratios).sqrt()
                own = own / own.sum()
            shares += budget * own
        return shares


def weights(log_ratios: Tensor, shares: Tensor) -> Tensor:
    """[slots], the true density over that of the mixture."""
    return (-(log_ratios + shares.log()).logsumexp(1)).exp()


def _pick(chances: np.ndarray, rng: np.random.Generator) -> int:
    ends = chances.cumsum()
    return int(ends.searchsorted(rng.random() * ends[-1], side="right"))
