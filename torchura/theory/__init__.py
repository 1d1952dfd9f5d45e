"""Predictions, for the limit of long slots and at a finite length, in float64 on the CPU."""

from torchura.theory.downlink import DownlinkRates, clusters, downlink_rates
from torchura.theory.exact.replica import Replica, mutual_information, replica
from torchura.theory.exact.two_time import TwoTimeCovariance, two_time_covariance
from torchura.theory.genie import genie_mmse
from torchura.theory.of_detector import Forecast, finite_length, forecast, monte_carlo
from torchura.theory.of_scenario import predict
from torchura.theory.planning import Plan, plan
from torchura.theory.prediction import Prediction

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
