"""From the LLRs of one location's codewords to a list of messages."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchura.messages.tree_code import TreeCode, users_at

# No LLR counts for less than this, so that one deep fade or one bad slot does not lose a message.
LOWEST_LLR = math.log(1e-3)
_ACTIVITY_STEPS = 8


def list_decode(code: TreeCode, llr: Tensor, activity: Tensor, list_size: int) -> tuple[Tensor, Tensor]:
    """The codewords [K, T] and the scores [K] of the messages behind `llr` [T, 2^J], the best first."""
    activity = measured_activity(llr, activity)
    cost = code.bits * math.log(2) - math.log(users_at(activity, code))  # −log of one message's prior chance
    paths, score = _search(code, logsigmoid(llr + activity.logit()) - activity.log(), cost, list_size)
    # A codeword is one of 2^J, so however strong it is, it proves no more than J bits.
    listed = _needed(paths.numpy(), llr.clamp_max(code.section_bits * math.log(2)).numpy(), cost)
    return paths[listed], score[listed]


def measured_activity(llr: Tensor, activity: Tensor) -> Tensor:
    """The share of active codewords by expectation-maximisation, and at least one. The median ignores bad slots."""
    for _ in range(_ACTIVITY_STEPS):
        activity = (llr + activity.logit()).sigmoid().mean(1).median().clamp(1 / llr.shape[1], 1 - 1 / llr.shape[1])
    return activity


def _search(code: TreeCode, metric: Tensor, cost: float, list_size: int) -> tuple[Tensor, Tensor]:
    """Beam search for the paths whose sum of `metric` [T, 2^J] exceeds `cost`, the best first.

    A path is a row of T indices. Those of the sections still to come hold their parity bits so far.
    """
    paths, score = torch.zeros(1, code.sections, dtype=torch.long), metric.new_zeros(1)
    best = metric.amax(1)
    for section in range(code.sections):
        branches = code._branches(section)
        score = (score[:, None] + metric[section][paths[:, section, None] ^ branches[:, section]]).flatten()
        hopeful = int((score + best[section + 1 :].sum() > cost).sum())
        score, chosen = score.topk(min(list_size, hopeful), sorted=section == code.sections - 1)
        paths = paths[chosen // len(branches)] ^ branches[chosen % len(branches)]
    return paths, score


def _needed(paths: np.ndarray, llr: np.ndarray, cost: float) -> list[int]:
    """The paths whose own codewords, which no other listed path explains, have LLRs that add up to more than `cost`.

    A wrong path borrows its codewords from true ones, whereas users who collide keep most of theirs to themselves.
    """
    rows, llr = paths + np.arange(len(llr)) * llr.shape[1], llr.ravel()
    senders, listed = np.zeros(len(llr), dtype=int), []
    for path, own in enumerate(rows):
        if llr[own] @ (senders[own] == 0) > cost:
            senders[own] += 1
            listed.append(path)
    while listed:  # later paths may have explained an earlier one
        evidence = (llr[rows[listed]] * (senders[rows[listed]] == 1)).sum(1)
        if evidence.min() > cost:
            break
        senders[rows[listed.pop(evidence.argmin())]] -= 1
    return listed
