"""The Jacobian of a denoiser that does not supply one, from autograd."""

import math
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchura._core.blocks import diagonal_blocks
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.denoisers.contract import checked, traits_of


def with_derived_jacobian(
    denoiser: nn.Module, r: Tensor, noise: Tensor, options: dict[str, Any], shape: tuple[int, ...], block: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Call a denoiser within a graph. Its own Jacobian, of this `shape`, serves unless it lacks the blocks."""
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    state = dict(chain(denoiser.named_parameters(), denoiser.named_buffers()))
    inputs = (r, noise, *state.values(), *options.values())
    differentiable &= any(isinstance(each, Tensor) and each.requires_grad for each in inputs)
    # Training differentiates the Jacobian, and only the plain kernel of attention has a second derivative.
    with torch.inference_mode(False), torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
        # Autograd refuses tensors that were made in inference mode, but takes their clones.
        clones = {name: tensor.clone() for name, tensor in state.items() if tensor.is_inference()}
        options = {name: value.clone() if isinstance(value, Tensor) else value for name, value in options.items()}
        noise = noise.clone()
        r = r if differentiable and r.requires_grad else r.detach().clone().requires_grad_()
        r = r.view_as(r)  # a node of its own, so that no path through the noise is differentiated
        if clones:
            output = torch.func.functional_call(denoiser, clones, (r, noise), options)
        else:
            output = denoiser(r, noise, **options)
        mean, llr, jacobian = checked(output, denoiser, r, shape)
        if jacobian is None or (block is not None and jacobian.ndim < r.ndim):
            jacobian = _derived(denoiser, mean, r, options.get("form") == "row", block, differentiable)
    return (mean, llr, jacobian) if differentiable else (mean.detach(), llr.detach(), jacobian.detach())


def _derived(denoiser: nn.Module, mean: Tensor, r: Tensor, by_row: bool, block: int | None, keep_graph: bool) -> Tensor:
    def pull_back(direction: Tensor) -> Tensor:
        gradient = None
        if mean.requires_grad:
            (gradient,) = torch.autograd.grad(
                mean, r, direction.expand_as(mean), retain_graph=True, create_graph=keep_graph, allow_unused=True
            )
        if gradient is None:
            raise TorchuraError(
                f"the mean of {type(denoiser).__name__} is not differentiable in r, so its Onsager term cannot be "
                "derived; keep r in the autograd graph, or return the Jacobian in Denoised"
            )
        return gradient

    def derivative(unit: Tensor) -> Tensor:
        """Of one output antenna by every input antenna, in every row at once, as rows are independent."""
        # Backward along g returns g·conj(∂η/∂r) + conj(g)·∂η/∂r̄. A second pass along i·g cancels the second part.
        return (pull_back(unit) - 1j * pull_back(1j * unit)).conj() / 2 if r.is_complex() else pull_back(unit)

    units = torch.eye(r.shape[-1], dtype=r.dtype, device=r.device)
    if by_row:
        return torch.stack([derivative(unit)[..., column] for column, unit in enumerate(units)], dim=-1)
    if probes := traits_of(denoiser).jacobian_probes:
        # The same probes serve every slot, so that a result does not depend on its batch.
        angle = 2 * math.pi * torch.from_numpy(generator(0, "probe").random((probes, *r.shape[-2:])))
        directions = (torch.exp(1j * angle) if r.is_complex() else angle.cos().sign()).to(r.dtype).to(r.device)
        if block is None:
            return torch.stack([(pull_back(d).conj() * d).sum(-2) for d in directions]).mean(0)
        matrix = torch.stack([pull_back(d).mH @ d for d in directions]).mean(0)
    else:
        matrix = torch.stack([derivative(unit).sum(-2) for unit in units], dim=-1)
    return matrix.diagonal(dim1=-2, dim2=-1) if block is None else diagonal_blocks(matrix, block)
