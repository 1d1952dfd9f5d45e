"""Predictions for the limit of long slots, in float64 on the CPU."""

from torchura.theory.choice import Forecast, forecast
from torchura.theory.downlink import DownlinkRates, clusters, downlink_rates
from torchura.theory.genie import genie_mmse
from torchura.theory.planning import Plan, plan
from torchura.theory.prediction import Prediction, predict
from torchura.theory.replica_bound import Replica, mutual_information, replica
from torchura.theory.sampled import monte_carlo
from torchura.theory.two_time import TwoTimeCovariance, two_time_covariance

__all__ = [
    "DownlinkRates",
    "Forecast",
    "Plan",
    "Prediction",
    "Replica",
    "TwoTimeCovariance",
    "clusters",
    "downlink_rates",
    "forecast",
    "genie_mmse",
    "monte_carlo",
    "mutual_information",
    "plan",
    "predict",
    "replica",
    "two_time_covariance",
]
