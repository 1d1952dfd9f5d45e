"""Calling any denoiser, and deriving its Jacobian if it does not supply one."""

import math
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchura._core.blocks import diagonal_blocks
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.denoisers.contract import Denoised, Form, checked, traits_of, wants_covariance


def with_jacobian(denoiser: nn.Module, r: Tensor, noise_var: Tensor, *, full: bool = False) -> Denoised:
    """Call any denoiser, and complete its output with the Jacobian from autograd if it gives none.

    The arguments and the result are described under `Denoised`. This works under `no_grad` and
    `inference_mode`, and is itself differentiable. The exact sum takes 2F backward passes (F if real). A
    denoiser with the attribute `jacobian_probes = k` gets an unbiased estimate from k passes instead.
    With `full` the Jacobian is [..., F, F], even for a denoiser that takes a diagonal noise.
    """
    if wants_covariance(denoiser):
        return apply(denoiser, r, noise_var, "covariance")
    if not full:
        return apply(denoiser, r, noise_var, "antenna")
    mean, llr, jacobian = apply(denoiser, r, noise_var, "antenna", block=r.shape[-1])
    assert jacobian is not None
    return Denoised(mean, llr, jacobian[..., 0, :, :])


def apply(
    denoiser: nn.Module,
    r: Tensor,
    noise: Tensor,
    form: Form,
    *,
    block: int | None = None,
    rows: Tensor | None = None,
    energy: Tensor | None = None,
) -> Denoised:
    """Call a denoiser with those options that its `Traits` declare, and make up for the others.

    The Jacobian has the shape of the noise, or with `block` that of blocks [..., F/block, block, block].
    """
    traits, columns = traits_of(denoiser), r.shape[-1]
    if form == "row" and "row" not in traits.noise:
        return _each_row_as_a_slot(denoiser, r, noise)
    options: dict[str, Any] = {"form": form} if form in ("row", "blocks") else {}
    if traits.some_rows:
        options |= {name: value for name, value in (("rows", rows), ("energy", energy)) if value is not None}
    derived_block = None if block in traits.jacobian_blocks else block
    if block is not None and derived_block is None:
        options["block"] = block
        shape: tuple[int, ...] = (columns // block, block, block)
    else:
        shape = noise.shape[-{"antenna": 1, "row": 2, "covariance": 2, "blocks": 3}[form] :]
    shape = (*r.shape[:-2], *shape)
    if traits.gives_jacobian and derived_block is None:
        result = checked(denoiser(r, noise, **options), denoiser, r, shape)
        if result.jacobian is None:
            raise TorchuraError(f"{type(denoiser).__name__} declares gives_jacobian, but returned none")
        return result
    return _with_graph(denoiser, r, noise, options, shape, form, block if form == "antenna" else noise.shape[-1])


def apply_to_taps(
    denoiser: nn.Module, r: Tensor, c: Tensor, taps: int, block: int | None, energy: Tensor | None
) -> Denoised:
    """`apply` for r [slots, N·D, F] with a row for each codeword and tap. The denoiser sees [slots, N, D·F].

    All taps of an antenna share its noise c [slots, F], and the Jacobian is summed over them. Or else c is like r.
    """
    rows = r.reshape(len(r), -1, taps * r.shape[-1])
    if c.ndim == r.ndim:
        mean, llr, jacobian = apply(denoiser, rows, c.reshape(rows.shape), "row")
        assert jacobian is not None
        return Denoised(mean.reshape(r.shape), llr, jacobian.reshape(r.shape))
    energy = None if energy is None else energy[::taps]
    mean, llr, jacobian = apply(denoiser, rows, c.tile(taps), "antenna", block=block, energy=energy)
    assert jacobian is not None
    return Denoised(mean.reshape(r.shape), llr, jacobian.unflatten(1, (taps, -1)).sum(1))


def _each_row_as_a_slot(denoiser: nn.Module, r: Tensor, noise: Tensor) -> Denoised:
    """A denoiser that does not know which row it is given can take a noise for each row this way."""
    covariance = wants_covariance(denoiser)
    mean, llr, jacobian = with_jacobian(
        denoiser, r.unsqueeze(-2), noise.diag_embed().to(r.dtype) if covariance else noise
    )
    assert jacobian is not None
    return Denoised(mean[..., 0, :], llr[..., 0], jacobian.diagonal(dim1=-2, dim2=-1) if covariance else jacobian)


def _with_graph(
    denoiser: nn.Module,
    r: Tensor,
    noise: Tensor,
    options: dict[str, Any],
    shape: tuple[int, ...],
    form: Form,
    block: int | None,
) -> Denoised:
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    state = dict(chain(denoiser.named_parameters(), denoiser.named_buffers()))
    differentiable &= any(tensor.requires_grad for tensor in (r, noise, *state.values()))

    with torch.inference_mode(False), torch.enable_grad():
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
        if jacobian is None or (form == "antenna" and block is not None and "block" not in options):
            jacobian = _derive(denoiser, mean, r, form, block, differentiable)
    if differentiable:
        return Denoised(mean, llr, jacobian)
    return Denoised(mean.detach(), llr.detach(), jacobian.detach())


def _derive(denoiser: nn.Module, mean: Tensor, r: Tensor, form: Form, block: int | None, keep_graph: bool) -> Tensor:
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
    if form == "row":
        return torch.stack([derivative(unit)[..., column] for column, unit in enumerate(units)], dim=-1)
    if probes := traits_of(denoiser).jacobian_probes:
        # The same probes serve every slot, so that a result does not depend on its batch.
        angle = 2 * math.pi * torch.from_numpy(generator(0, "probe").random((probes, *r.shape[-2:])))
        directions = (torch.exp(1j * angle) if r.is_complex() else angle.cos().sign()).to(r.device, r.dtype)
        if block is None:
            return torch.stack([(pull_back(d).conj() * d).sum(-2) for d in directions]).mean(0)
        matrix = torch.stack([pull_back(d).mH @ d for d in directions]).mean(0)
    else:
        matrix = torch.stack([derivative(unit).sum(-2) for unit in units], dim=-1)
    if block is None:
        return matrix.diagonal(dim1=-2, dim2=-1)
    return matrix if form == "covariance" else diagonal_blocks(matrix, block)
