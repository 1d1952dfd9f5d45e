"""Predictions, for the limit of long slots and at a finite length, in float64 on the CPU."""

from torchura.theory.bayes import predict
from torchura.theory.choice import Forecast, finite_length, forecast, monte_carlo
from torchura.theory.downlink import DownlinkRates, clusters, downlink_rates
from torchura.theory.genie import genie_mmse
from torchura.theory.planning import Plan, plan
from torchura.theory.prediction import Prediction
from torchura.theory.replica_bound import Replica, mutual_information, replica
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
    "finite_length",
    "forecast",
    "genie_mmse",
    "monte_carlo",
    "mutual_information",
    "plan",
    "predict",
    "replica",
    "two_time_covariance",
]
