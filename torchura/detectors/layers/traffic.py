"""A traffic model within a layer, between the denoiser's LLR and its sigmoid.

The model turns all LLRs into each codeword's prior. What that prior says beyond the mean activity is added to the
codeword's LLR, which then holds all the evidence on it. So thresholds, losses and posteriors need not know of traffic.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.parts import Part
from torchura.denoisers.contract import unable_to_take_prior
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic

_CERTAIN = 1e4  # a caller's prior of 0 or 1 as an LLR, which a model can take where it could not take infinity


class TrafficModel(Part):
    """From LLRs [..., N] to what the others say of each codeword.

    Args:
        scenario: Gives the activity.
        law: A `Traffic`, or any module from LLRs to prior log odds. That stays its owner's submodule.
    """

    log_odds: Tensor

    def __init__(self, scenario: Scenario, law: Traffic | nn.Module) -> None:
        super().__init__()
        vars(self)["law"] = law
        self.register_buffer("log_odds", scenario.activity.logit()[scenario.row_location], persistent=False)

    def forward(self, llr: Tensor, log_odds: Tensor | None = None) -> Tensor:
        """A caller's prior `log_odds` [..., N] counts as more evidence on each codeword."""
        law, usual = vars(self)["law"], self.log_odds.to(llr.dtype)
        if log_odds is not None:
            llr = llr + (log_odds - usual).clamp(-_CERTAIN, _CERTAIN)
        prior = law.prior(llr, usual) if isinstance(law, Traffic) else law(llr)
        if not isinstance(prior, Tensor) or prior.shape != llr.shape or not prior.is_floating_point():
            got = f"{prior.dtype} {list(prior.shape)}" if isinstance(prior, Tensor) else type(prior).__name__
            raise TorchuraError(f"{type(law).__name__} must return real log odds of shape {list(llr.shape)}, got {got}")
        return prior.to(llr.dtype) - usual

    @property
    def joins_slots(self) -> bool:
        """Whether a slot's prior may depend on others. Of a user's module, that must be assumed."""
        law = vars(self)["law"]
        return not isinstance(law, Traffic) or law.slots is not None


class TrafficOfSlots(NamedTuple):
    """A model, for slots that may have been put along one axis.

    Attributes:
        leading: The axes that they had, of which the first may be −1. None if they still have them.
    """

    model: TrafficModel
    leading: tuple[int, ...] | None = None

    def evidence(self, llr: Tensor, log_odds: Tensor | None) -> Tensor:
        """What to add to the `llr`."""
        if self.leading is None:
            return self.model(llr, log_odds)
        shape = (*self.leading, llr.shape[-1])
        return self.model(llr.reshape(shape), None if log_odds is None else log_odds.reshape(shape)).reshape(llr.shape)

    @staticmethod
    def of_flattened(model: TrafficModel, leading: torch.Size) -> "TrafficOfSlots":
        """The last of the `leading` axes is a sequence. Any before it become one."""
        if not leading:
            return TrafficOfSlots(model, ())
        if not model.joins_slots:
            return TrafficOfSlots(model)
        return TrafficOfSlots(model, (leading[0],) if len(leading) == 1 else (-1, leading[-1]))

    @property
    def sequence(self) -> int:
        """How many consecutive slots must be decoded together."""
        return self.leading[-1] if self.leading else 1


def assumed_sequences(module: nn.Module) -> set[int]:
    """The lengths of the sequences that the laws within a detector are made for."""
    laws = (vars(each)["law"] for each in module.modules() if isinstance(each, TrafficModel))
    return {law.slots for law in laws if isinstance(law, Traffic) and law.slots is not None}


def sequence_for(detector: nn.Module, scenario: Scenario) -> int | None:
    """How many slots it must be given together: as its own law has it, or else as the `scenario` does."""
    return max(assumed_sequences(detector), default=scenario.sequence)


def require_sequences(detector: nn.Module, sequence: int | None, name: str) -> None:
    """Refuse single slots to a detector that would take a batch of them for a `sequence`."""
    if (sequence or 1) == 1 and assumed_sequences(detector) - {1}:
        raise TorchuraError(
            f"the detector assumes sequences of slots, and there are none in the {name}; give their scenario the "
            "traffic, or the recording an axis for the slots of a sequence"
        )


def traffic_model(scenario: Scenario, given: Any, denoisers: Iterable[nn.Module]) -> TrafficModel | None:
    """For the `given` argument of a layer or a detector, or else for the scenario's traffic."""
    law = scenario.traffic if given is None else given
    if law is None:
        return None
    if not isinstance(law, Traffic | nn.Module):
        raise TorchuraError(f"traffic must be a Traffic, such as Markov, or an instance of nn.Module, got {law!r:.60}")
    if isinstance(law, Traffic):
        law.check(scenario)
    if name := unable_to_take_prior(denoisers):
        raise TorchuraError(
            f"{name} cannot take the prior that traffic gives. Make it a Denoiser with "
            "traits = Traits(takes_prior=True), or assume scenario.replace(traffic=None)"
        )
    return TrafficModel(scenario, law)
