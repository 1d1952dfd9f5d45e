"""The Jacobian of a denoiser that does not supply one, from backward passes.

PyTorch has three ways to take them, and each works where the others do not:

- Autograd takes every module, but cannot run within `torch.func` or `torch.compile`.
- `torch.func.vjp` runs within those two, but refuses some modules and cannot be exported.
- For export, autograd's passes are traced into plain operations first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchura._core.blocks import diagonal_blocks
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.real_arithmetic import run_in_real_arithmetic
from torchura._core.tensors import from_parts, is_transforming, to_parts
from torchura.denoisers.contract import Denoised, checked, traits_of


def with_derived_jacobian(
    denoiser: nn.Module, r: Tensor, noise: Tensor, options: dict[str, Any], shape: tuple[int, ...], block: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Call a denoiser within a graph. Its own Jacobian, of this `shape`, serves unless it lacks the blocks."""
    call = _Call(denoiser, noise, options, shape, block)
    # Training differentiates the Jacobian, and only the plain kernel of attention has a second derivative.
    with sdpa_kernel(SDPBackend.MATH):
        if torch.compiler.is_exporting():
            return _traced(call, r)
        if torch.compiler.is_compiling() or is_transforming():
            return _by_vjp(call, r)
        return _by_autograd(call, r)


@dataclass(frozen=True)
class _Call:
    """All of a call but r."""

    denoiser: nn.Module
    noise: Tensor
    options: dict[str, Any]
    shape: tuple[int, ...]
    block: int | None

    def __call__(self, r: Tensor, weights: dict[str, Tensor] | None = None) -> Denoised:
        if weights:
            output = torch.func.functional_call(self.denoiser, weights, (r, self.noise), self.options)
        else:
            output = self.denoiser(r, self.noise, **self.options)
        return checked(output, self.denoiser, r, self.shape)

    def weights(self) -> dict[str, Tensor]:
        return dict(chain(self.denoiser.named_parameters(), self.denoiser.named_buffers()))

    def with_inputs(self, noise: Tensor, tensors: dict[str, Tensor]) -> "_Call":
        return _Call(self.denoiser, noise, self.options | tensors, self.shape, self.block)

    def on_copies(self, copies: Tensor, weights: dict[str, Tensor]) -> Tensor:
        """The mean for copies of r along a new first axis. They go in as further slots, with no new axis."""
        count, *slots = copies.shape[:-2]

        def as_slots(values: Tensor) -> Tensor:
            return values.expand(count, *values.shape).reshape(-1, *values.shape[len(slots) :])

        options = dict(self.options)
        if "log_odds" in options:
            options["log_odds"] = as_slots(options["log_odds"].expand(copies.shape[1:-1]))
        r = copies.flatten(0, -3)
        call = _Call(self.denoiser, as_slots(self.noise), options, (r.shape[0], *self.shape[len(slots) :]), self.block)
        return call(r, weights).mean.reshape(copies.shape)

    def tensor_options(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.options.items() if isinstance(value, Tensor)}

    def jacobian(self, own: Tensor | None, r: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        """The denoiser's `own` Jacobian if that serves, or else one from `pull_back`."""
        if own is not None and (self.block is None or own.ndim >= r.ndim):
            return own
        if self.options.get("form") == "row":
            return _diagonal_of_each_row(r, pull_back)
        if probes := traits_of(self.denoiser).jacobian_probes:
            return _estimated(r, pull_back, probes, self.block)
        matrix = _for_each(_units(r), r, lambda unit: _derivative(unit, pull_back).sum(-2)).movedim(0, -1)
        return matrix.diagonal(dim1=-2, dim2=-1) if self.block is None else diagonal_blocks(matrix, self.block)


def _by_autograd(call: _Call, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    weights = call.weights()
    inputs = (r, call.noise, *weights.values(), *call.tensor_options().values())
    records = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    differentiable = records and any(each.requires_grad for each in inputs)
    with torch.inference_mode(False), torch.enable_grad():
        # Autograd refuses tensors that were made in inference mode, but takes their clones.
        clones = {name: tensor.clone() for name, tensor in weights.items() if tensor.is_inference()}
        call = call.with_inputs(
            call.noise.clone(), {name: each.clone() for name, each in call.tensor_options().items()}
        )
        if not (differentiable and r.requires_grad):
            r = r.detach().clone().requires_grad_()
        r = r.view_as(r)  # a node of its own, so that no path through the noise is differentiated
        mean, llr, jacobian = _in_graph(call, r, clones, keep_graph=differentiable)
    if differentiable:
        return mean, llr, jacobian
    return mean.detach(), llr.detach(), jacobian.detach()


def _in_graph(call: _Call, r: Tensor, weights: dict[str, Tensor], *, keep_graph: bool) -> tuple[Tensor, Tensor, Tensor]:
    mean, llr, own = call(r, weights)

    def pull_back(direction: Tensor) -> Tensor:
        if direction.ndim <= r.ndim:
            return _gradient(call, mean, r, direction, keep_graph)
        copies = r.expand(len(direction), *r.shape)  # one for each direction
        return _gradient(call, call.on_copies(copies, weights), copies, direction, keep_graph)

    return mean, llr, call.jacobian(own, r, pull_back)


def _gradient(call: _Call, mean: Tensor, r: Tensor, direction: Tensor, keep_graph: bool) -> Tensor:
    gradient = None
    if mean.requires_grad:
        (gradient,) = torch.autograd.grad(
            mean, r, direction.expand_as(mean), retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
    if gradient is None:
        raise TorchuraError(
            f"the mean of {type(call.denoiser).__name__} is not differentiable in r, so its Onsager term cannot "
            "be derived; keep r in the autograd graph, or return the Jacobian in Denoised"
        )
    return gradient


def _by_vjp(call: _Call, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    def mean_and_the_rest(r: Tensor) -> tuple[Tensor, list[Tensor]]:
        mean, llr, own = call(r)
        return mean, [llr] if own is None else [llr, own]

    mean, vjp, (llr, *own) = torch.func.vjp(mean_and_the_rest, r, has_aux=True)  # type: ignore[misc]
    return mean, llr, call.jacobian(own[0] if own else None, r, lambda direction: vjp(direction.expand_as(mean))[0])


def _traced(call: _Call, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    def in_plain_operations(
        r: Tensor, noise: Tensor, options: dict[str, Tensor], weights: dict[str, Tensor]
    ) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            results = _in_graph(
                call.with_inputs(noise, options), r.detach().requires_grad_(), weights, keep_graph=False
            )
        return tuple(each.detach() for each in results)

    inputs = (r, call.noise, call.tensor_options(), call.weights())
    with disable_proxy_modes_tracing():
        graph = make_fx(in_plain_operations)(*inputs)
        core_operations: Any = torch.export.default_decompositions().materialize()
        graph = make_fx(torch.func.functionalize(graph), core_operations)(*inputs)
    return run_in_real_arithmetic(graph, *inputs)  # PyTorch's ONNX converter knows few complex backward passes


def _for_each(directions: Tensor, r: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The results for `directions` [K, N, F], along a new first axis.

    In turn they take little memory. But tracing 2F backward passes takes minutes, so an export takes all at once.
    """
    if torch.compiler.is_exporting():
        return function(directions.reshape(-1, *[1] * (r.ndim - 2), *directions.shape[1:]))
    return torch.stack([function(each) for each in directions])


def _units(r: Tensor) -> Tensor:
    """[F, N, F]: for each antenna, a random sign in each row."""
    signs = _probes(1, r.shape[-1], r.shape[-2], False)[0].to(r.device, r.real.dtype)
    return (signs * torch.eye(r.shape[-1], dtype=signs.dtype, device=r.device).unsqueeze(-2)).to(r.dtype)


def _derivative(unit: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
    """Of one output antenna by every input antenna of the same row, in every row at once.

    The rows' signs cancel, so it is exact for independent rows. If rows mix, the signs make it an unbiased estimate.
    """
    signs = unit.sum(-1, keepdim=True)
    if not unit.is_complex():
        return pull_back(unit) * signs
    # Backward along g returns g·conj(∂η/∂r) + conj(g)·∂η/∂r̄. A second pass along i·g cancels the second part.
    return (pull_back(unit) - 1j * pull_back(1j * unit)).conj() * signs / 2


def _diagonal_of_each_row(r: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
    return _for_each(_units(r), r, lambda unit: (_derivative(unit, pull_back) * unit * unit).sum(-1)).movedim(0, -1)


def _estimated(r: Tensor, pull_back: Callable[[Tensor], Tensor], probes: int, block: int | None) -> Tensor:
    parts = _probes(probes, r.shape[-2], r.shape[-1], r.is_complex())
    directions = from_parts(parts.to(r.device, r.real.dtype))
    if block is None:
        return _for_each(directions, r, lambda each: (pull_back(each).conj() * each).sum(-2)).mean(0)
    return diagonal_blocks(_for_each(directions, r, lambda each: pull_back(each).mH @ each).mean(0), block)


def _probes(count: int, rows: int, columns: int, is_complex: bool) -> Tensor:
    """Random phases or signs, in parts. The same serve every slot, so that a result does not depend on its batch."""
    angle = 2 * math.pi * torch.from_numpy(generator(0, "probe").random((count, rows, columns)))
    return to_parts(torch.exp(1j * angle) if is_complex else angle.cos().sign())


# What `torch.compiler.assume_constant_result` does, without the seconds that it takes to import the compiler.
_probes._dynamo_marked_constant = True  # type: ignore[attr-defined]
