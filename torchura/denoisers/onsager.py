"""The summed Jacobian of a denoiser that does not supply one."""

import math
from itertools import chain

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.denoisers.contract import Denoised, checked, wants_covariance


def with_jacobian(denoiser: nn.Module, r: Tensor, noise_var: Tensor, *, full: bool = False) -> Denoised:
    """Call any denoiser, and complete its output with the Jacobian from autograd if it gives none.

    The arguments and the result are described under `Denoised`. This works under `no_grad` and
    `inference_mode`, and is itself differentiable. The exact sum takes 2F backward passes (F if real). A
    denoiser with the attribute `jacobian_probes = k` gets an unbiased estimate from k passes instead.
    With `full` the Jacobian is [..., F, F], even for a denoiser that takes a diagonal noise.
    """
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    state = dict(chain(denoiser.named_parameters(), denoiser.named_buffers()))
    differentiable &= any(tensor.requires_grad for tensor in (r, noise_var, *state.values()))

    with torch.inference_mode(False), torch.enable_grad():
        # Autograd refuses tensors that were made in inference mode, but takes their clones.
        clones = {name: tensor.clone() for name, tensor in state.items() if tensor.is_inference()}
        noise_var = noise_var.clone()
        r = r if differentiable and r.requires_grad else r.detach().clone().requires_grad_()
        r = r.view_as(r)  # a node of its own, so that no path through noise_var is differentiated
        output = torch.func.functional_call(denoiser, clones, (r, noise_var)) if clones else denoiser(r, noise_var)
        mean, llr, jacobian = checked(output, denoiser, r)
        if jacobian is None or (full and not wants_covariance(denoiser)):
            jacobian = _derive(denoiser, mean, r, full or wants_covariance(denoiser), differentiable)
    if differentiable:
        return Denoised(mean, llr, jacobian)
    return Denoised(mean.detach(), llr.detach(), jacobian.detach())


def _derive(denoiser: nn.Module, mean: Tensor, r: Tensor, full: bool, differentiable: bool) -> Tensor:
    def pull_back(direction: Tensor) -> Tensor:
        gradient = None
        if mean.requires_grad:
            (gradient,) = torch.autograd.grad(
                mean, r, direction.expand_as(mean), retain_graph=True, create_graph=differentiable, allow_unused=True
            )
        if gradient is None:
            raise TorchuraError(
                f"the mean of {type(denoiser).__name__} is not differentiable in r, so its Onsager term cannot be "
                "derived; keep r in the autograd graph, or return the Jacobian in Denoised"
            )
        return gradient

    if probes := getattr(denoiser, "jacobian_probes", 0):
        # The same probes serve every slot, so that a result does not depend on its batch.
        angle = 2 * math.pi * torch.from_numpy(generator(0, "probe").random((probes, *r.shape[-2:])))
        directions = (torch.exp(1j * angle) if r.is_complex() else angle.cos().sign()).to(r.device, r.dtype)
        estimates = [pull_back(d).mH @ d if full else (pull_back(d).conj() * d).sum(-2) for d in directions]
        return torch.stack(estimates).mean(0)

    # Rows are independent, so one pass gives an output antenna's derivative in every row. Backward along g
    # returns g·conj(∂η/∂r) + conj(g)·∂η/∂r̄; a second pass along i·g cancels the part that is not wanted.
    columns = []
    for unit in torch.eye(r.shape[-1], dtype=r.dtype, device=r.device):
        column = pull_back(unit).sum(-2)
        if r.is_complex():
            column = (column - 1j * pull_back(1j * unit).sum(-2)).conj() / 2
        columns.append(column)
    jacobian = torch.stack(columns, dim=-1)
    return jacobian if full else jacobian.diagonal(dim1=-2, dim2=-1)
