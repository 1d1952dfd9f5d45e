"""What all detectors with layers share: a depth, a denoiser in each layer, and the options of a call."""

from typing import Any

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, whole
from torchura._core.errors import TorchuraError
from torchura._core.parts import is_only_forward
from torchura._core.planes import from_planes
from torchura._core.signatures import takes
from torchura._core.tensors import full_precision, is_differentiating_forward, readable, tracked
from torchura.denoisers.contract import Denoiser, traits_of, uncompiled
from torchura.denoisers.probe import probe
from torchura.detectors.detector import Detector, working_bytes
from torchura.detectors.estimate import Estimate, log_odds_of
from torchura.detectors.layers.observation import Observation
from torchura.system.users import Users


class Layered(Detector):
    """The base of `IterativeDetector` and `Unfolded`."""

    layers: nn.ModuleList
    noise_for_each_row = False
    _probed = False

    @property
    def iterations(self) -> int:
        """T, the number of layers."""
        return len(self.layers)

    def decode(
        self,
        y: Array,
        *,
        threshold: Array | None = None,
        truth: Tensor | None = None,
        depth: int | None = None,
        history: bool = False,
    ) -> Estimate:
        """See `Detector.decode`."""
        y, options = as_tensor("y", y), {"iterations": depth, "truth": truth, "history": history}
        known = {name: value for name, value in options.items() if takes(self.forward, name)}  # a subclass's own
        return self.require_estimate(self(y, **known), y)

    def users(self, estimate: Estimate) -> Users | None:
        """As the last layer's denoiser tells them from the `estimate`; see `MatchedDenoiser`."""
        denoiser, r, c = next(reversed(self.denoisers), None), estimate.r, estimate.effective_noise
        if not isinstance(denoiser, Denoiser) or r is None or c is None:
            return None
        if c.ndim < r.ndim:
            c = c.tile(r.shape[-1] // c.shape[-1])
        if estimate.prior is not None and takes(denoiser.users, "log_odds"):
            return denoiser.users(r, c, log_odds=log_odds_of(estimate.prior))  # type: ignore[call-arg]
        return denoiser.users(r, c)

    def denoiser_width(self) -> int:
        """See `Traits.width`."""
        return max((traits_of(each).width for each in self._distinct_denoisers()), default=0)

    def slot_bytes(self) -> int:
        """Bytes needed to decode one slot, including the denoiser."""
        return working_bytes(self.scenario, self.codebook, self.denoiser_width())

    def needs_graph(self, y: Tensor) -> bool:
        """Whether decoding y must keep a graph for gradients."""
        return torch.is_grad_enabled() and (y.requires_grad or _requires_grad(self))

    def _runs_only_our_code(self, y: Tensor) -> bool:
        """Whether y is on the CPU, and no module or hook of a user's can see or keep a tensor of its decoding."""
        if not readable(y) or is_differentiating_forward(y):
            return False
        traffic = [each.traffic for each in self.layers if getattr(each, "traffic", None) is not None]
        if any(isinstance(each, nn.Module) for each in traffic):
            return False
        parts = (self.codebook, *self._distinct_denoisers(), *self.layers)
        return all(type(each).__module__.startswith("torchura.") and is_only_forward(each) for each in parts)

    def _distinct_denoisers(self) -> list[nn.Module]:
        return list(dict.fromkeys(self.denoisers))

    def _checked_depth(self, iterations: int | None) -> int:
        depth = self.iterations if iterations is None else whole("iterations", iterations)
        if depth > self.iterations:
            raise TorchuraError(f"iterations is {depth}, but the detector has {self.iterations} layers")
        return depth

    def _checked_truth(self, truth: Tensor, y: Tensor) -> Tensor:
        shape = (*y.shape[:-2], self.codebook.size, self._columns)
        if truth.shape != shape:
            raise TorchuraError(f"truth must have shape {list(shape)}, got {list(truth.shape)}")
        return truth.to(y.device, torch.promote_types(truth.dtype, y.dtype))

    def _follow_learned_codebook(self) -> None:
        if not self.codebook.knows_energy and self.codebook.is_learned:
            self.codebook.measure_energy()


def tracked_estimate(estimate: Estimate) -> Estimate:
    """With every field `tracked`, in its history too."""
    history = None if estimate.history is None else tuple(map(tracked_estimate, estimate.history))
    fields: list[Any] = [tracked(each) if isinstance(each, Tensor) else each for each in estimate]
    return Estimate(*fields)._replace(history=history)


def _requires_grad(module: nn.Module) -> bool:
    """Whether any of its tensors does. Asking `parameters` and `buffers` takes five times as long."""
    tensors = (*module._parameters.values(), *module._buffers.values())
    if any(each is not None and each.requires_grad for each in tensors):
        return True
    return any(child is not None and _requires_grad(child) for child in module._modules.values())


@torch.no_grad()
def probe_denoisers(denoisers: list[nn.Module], observation: Observation, *, by_row: bool) -> None:
    """Try each class of a user's on the one slot of the `observation`. Ours are held to the contract by their tests."""
    own = {type(each): each for each in map(uncompiled, denoisers) if not each.__module__.startswith("torchura.")}
    for denoiser in own.values():
        with full_precision(observation.y):
            r = from_planes(observation.s.adjoint(observation.y))
            c = observation.noise_level(observation.y).flatten().tile(observation.s.taps)
            probe(denoiser, r.view(r.shape[-2:]), c, per_row=by_row)
