"""How the effective noise of one iteration relates to that of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura.theory.exact.exact_prediction import require_diagonal_amp
from torchura.theory.prediction import Prediction


class TwoTimeCovariance(NamedTuple):
    """The diagonals of the paper's C^(t,s), `total` [T, T, B], and C_u^(t,s), `by_location` [T, T, U, B]."""

    total: Tensor
    by_location: Tensor


def two_time_covariance(prediction: Prediction) -> TwoTimeCovariance:
    """The covariances of the paper's Definition 1, for each antenna of a radio unit.

    `total[t, s]` is the covariance between R − X in iterations t and s. A posterior mean's error is orthogonal
    to all that earlier iterations knew, so both covariances equal their value at the later iteration.

    Source: Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for Unsourced
    Random Access in Cell-Free User-Centric Wireless Networks", 2023.

    Args:
        prediction: From `predict`, for AMP or separated AMP.

    Example:
        >>> ura.theory.two_time_covariance(ura.predict(ura.scenarios.wyner(), iterations=3)).total.shape
        torch.Size([3, 3, 2])
    """
    exact = require_diagonal_amp(prediction, "two_time_covariance", ("amp", "separated"))
    scenario = exact.scenario
    start = scenario.activity[:, None] * scenario.gains
    by_location = scenario.load[:, None] * torch.cat([start[None], exact.evolution.row_mse[:-1]])
    steps = torch.arange(len(by_location))
    later = steps[:, None].maximum(steps)
    return TwoTimeCovariance(exact.effective_noise[later], by_location[later])
