"""Traffic: what is drawn, and the prior against an enumeration of all cases."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn, small

SCENARIO = small(length=16, codewords=[600, 400])
CODEBOOK = ura.GaussianCodebook(SCENARIO)


def drawn(traffic, size=60, **changes):
    return ura.SlotDataset(SCENARIO.replace(traffic=traffic, **changes), CODEBOOK, size)


def test_users_stay_at_the_stated_chance_and_keep_their_mean_rate():
    active = drawn(ura.Markov(0.8, 6)).batch(range(60)).active.double()
    for rows, activity in zip(active.split([600, 400], -1), (0.05, 0.15), strict=True):
        assert_close(rows.mean((0, 2)), torch.full([6], activity), rtol=0.1)
        assert float((rows[:, 1:] * rows[:, :-1]).sum() / rows[:, :-1].sum()) == pytest.approx(0.8, abs=0.015)


def test_a_group_sends_at_most_one_codeword_and_each_as_often():
    groups = drawn(ura.Groups(4), 200).batch(range(200)).active.view(200, -1, 4).double()
    assert groups.sum(-1).max() == 1
    assert_close(groups[:, :150].mean((0, 1)), torch.full([4], 0.05), rtol=0.1)
    assert_close(groups[:, 150:].mean((0, 1)), torch.full([4], 0.15), rtol=0.06)


@pytest.mark.parametrize("changes", [{}, {"delays": ura.Delays([0, 1.5]), "channel": ura.Fading(collisions=True)}])
def test_a_sequence_depends_on_its_index_alone(changes):
    slots = drawn(ura.Markov(0.8, 3), **changes)
    for alone, in_batch in zip(slots[5], slots.batch([7, 5, 0]), strict=True):
        assert alone.shape[0] == 3
        assert alone.equal(in_batch[1])
    assert slots.transmission(5).x.equal(slots[5].x)


def enumerated(llr, chance):
    """Each codeword's log odds given the others' LLRs, for the `chance` of each pattern."""
    patterns = torch.tensor(list(itertools.product([0.0, 1], repeat=len(llr))), dtype=torch.float64)
    scores = (
        torch.tensor([chance(each) for each in patterns.long().tolist()], dtype=torch.float64).log() + patterns @ llr
    )
    on, off = (torch.stack([scores[each == state].logsumexp(0) for each in patterns.T]) for state in (1, 0))
    return on - off - llr


@pytest.mark.parametrize("stay", [0.0, 0.82])
def test_the_prior_of_a_chain_is_exact(stay):
    def chance(pattern):
        on = [0.1, *(stay if before else 0.1 * (1 - stay) / 0.9 for before in pattern[:-1])]
        return math.prod(p if state else 1 - p for p, state in zip(on, pattern, strict=True))

    llr, usual = 4 * randn(5, dtype=torch.float64), torch.tensor([0.1], dtype=torch.float64).logit()
    both, past = (ura.Markov(stay, 5, causal=causal).prior(llr[:, None], usual)[:, 0] for causal in (False, True))
    assert_close(both, enumerated(llr, chance), rtol=1e-9)
    assert_close(past, [enumerated(llr[: t + 1], chance)[-1] for t in range(5)], rtol=1e-9)


@pytest.mark.parametrize(
    "llr",
    [
        [1.0, -3, 2, 0.5],
        [60.0, 3, -20, 0],
        [40.0, 40, 39, -5],
        [-70.0, -80, -90, -60],
        [3e9, 3, -2, 0],
        [5.0, 900, 200, 1],
    ],
)
def test_the_prior_of_a_group_is_exact_in_single_precision(llr):
    llr = torch.tensor(llr, requires_grad=True)
    prior = ura.Groups(4).prior(llr, torch.full([4], 0.1).logit())
    scores = torch.cat([llr.detach().double() + math.log(0.1), torch.tensor([math.log(0.6)])])
    expected = math.log(0.1) - scores.expand(4, 5).masked_fill(torch.eye(4, 5, dtype=torch.bool), -math.inf).logsumexp(
        1
    )
    assert_close(prior, expected, rtol=1e-5, atol=1e-5)
    assert torch.autograd.grad(prior[0], llr)[0][0].abs() < 1e-6


@pytest.mark.parametrize("traffic", [ura.Groups(2), ura.Markov(0.9, 2, causal=False), ura.Markov(0, 2)])
def test_certain_llrs_give_a_prior_that_is_a_number(traffic):
    llr = torch.tensor([[math.inf, -math.inf, 1e9, 1e9], [-math.inf, -math.inf, 0, 1e30]])
    assert traffic.prior(llr, torch.full([4], -2.0)).isfinite().all()


class Wrong(ura.Groups):
    def draw(self, scenario, activity, rng):
        return np.zeros(3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: drawn(ura.Groups(3)), "groups of 3.*400"),
        (lambda: drawn(ura.Groups(8)), "below 1/8"),
        (lambda: drawn(ura.Markov(0.2), activity=0.7), "0.7 needs stay above 0.571"),
        (lambda: ura.Markov(1), "no user would ever"),
        (lambda: drawn("markov"), "must be a Markov"),
        (lambda: drawn(Wrong(4))[0], r"Wrong.draw must return bools of shape \[1000\]"),
    ],
)
def test_what_cannot_hold_is_refused(attempt, message):
    with pytest.raises(ura.TorchuraError, match=message):
        attempt()
