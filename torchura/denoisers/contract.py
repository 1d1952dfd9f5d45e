"""What a denoiser returns, and how a detector calls one."""

from typing import NamedTuple

from torch import Tensor, nn

from torchura._core.errors import TorchuraError


class Denoised(NamedTuple):
    """The output of a denoiser: any `nn.Module` whose `forward(r, noise_var)` treats each row alone.

    It gets `r` [..., N, F], the rows of X in Gaussian noise, and that noise's variance [..., F]. If it has
    the attribute `full_covariance = True` it gets the covariance E[nᴴn], [..., F, F], instead.

    Attributes:
        mean: [..., N, F], the estimate of X.
        llr: [..., N], log p(r | active) / p(r | idle), without the prior.
        jacobian: [..., F], the Wirtinger derivative ∂mean_f/∂r_f summed over the rows; with a full
            covariance [..., F, F], entry (i, j) being ∂mean_j/∂r_i. If None, the detector derives it.
    """

    mean: Tensor
    llr: Tensor
    jacobian: Tensor | None = None


def wants_covariance(denoiser: nn.Module) -> bool:
    return bool(getattr(denoiser, "full_covariance", False))


def checked(output: object, denoiser: nn.Module, r: Tensor) -> Denoised:
    """Hold a denoiser to the contract, where a wrong shape would otherwise broadcast unnoticed."""
    name = type(denoiser).__name__
    if not isinstance(output, tuple) or len(output) not in (2, 3):
        raise TorchuraError(f"{name} must return Denoised(mean, llr), got {type(output).__name__}")
    result = Denoised(*output)
    antennas = r.shape[-1:] * (2 if wants_covariance(denoiser) else 1)
    shapes = {"mean": r.shape, "llr": r.shape[:-1], "jacobian": (*r.shape[:-2], *antennas)}
    for (field, shape), value in zip(shapes.items(), result, strict=True):
        if value is None and field == "jacobian":
            continue
        if not isinstance(value, Tensor) or value.shape != shape:
            got = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise TorchuraError(f"{name} must return {field} of shape {list(shape)}, got {got}")
    if result.mean.is_complex() != r.is_complex() or result.llr.is_complex():
        raise TorchuraError(
            f"{name} must return a real llr and a mean like its input, {r.dtype}; "
            f"got {result.llr.dtype} and {result.mean.dtype}"
        )
    return result._replace(mean=result.mean.to(r.dtype))
