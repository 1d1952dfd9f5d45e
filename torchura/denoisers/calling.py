"""Calling any denoiser in one way."""

from typing import Any

from torch import Tensor, nn

from torchura._core.blocks import diagonal_of
from torchura._core.errors import TorchuraError
from torchura.denoisers.contract import Denoised, checked, traits_of, wants_covariance
from torchura.denoisers.jacobian import with_derived_jacobian
from torchura.denoisers.noise import Noise


def with_jacobian(denoiser: nn.Module, r: Tensor, noise_var: Tensor, *, full: bool = False) -> Denoised:
    """Call any denoiser, and complete its output with the Jacobian from autograd if it gives none.

    This works under `no_grad` and `inference_mode`, and is itself differentiable. The exact sum takes 2F backward
    passes (F if real). A denoiser with the attribute `jacobian_probes = k` gets an unbiased estimate from k passes.

    Args:
        denoiser: Any module that follows the contract of `Denoised`.
        r: [..., N, F], the rows of X in Gaussian noise.
        noise_var: Its variance [..., F], or its covariance [..., F, F] for a denoiser that takes one.
        full: Return the Jacobian as [..., F, F], even for a denoiser that takes a variance.

    Example:
        >>> denoiser = ura.BernoulliGaussian(ura.scenarios.wyner(codewords=8))
        >>> ura.with_jacobian(denoiser, torch.ones(16, 4) + 0j, torch.ones(4), full=True).jacobian.shape
        torch.Size([4, 4])
    """
    covariance = wants_covariance(denoiser)
    noise = Noise(noise_var.unsqueeze(-3), "blocks") if covariance else Noise(noise_var, "antenna")
    if not (full or covariance):
        return Denoised(*denoise(denoiser, r, noise))
    mean, llr, jacobian = denoise(denoiser, r, noise, block=r.shape[-1])
    return Denoised(mean, llr, jacobian.squeeze(-3))


def denoise(
    denoiser: nn.Module,
    r: Tensor,
    noise: Noise,
    *,
    block: int | None = None,
    rows: Tensor | None = None,
    energy: Tensor | None = None,
    log_odds: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the LLR and the Jacobian. The denoiser gets the options that its `Traits` declare.

    The Jacobian is the diagonal [..., F] or, with `block`, the diagonal blocks [..., F/block, block, block], summed
    over the rows. If each row has its own noise, it is each row's diagonal [..., N, F].
    """
    traits, columns = traits_of(denoiser), r.shape[-1]
    if noise.form == "row" and "row" not in traits.noise:
        return _each_row_as_a_slot(denoiser, r, noise.values, log_odds)
    if "covariance" in traits.noise:
        noise = noise.in_blocks(columns, 1, r)
    options: dict[str, Any] = {"log_odds": log_odds} | ({"rows": rows, "energy": energy} if traits.some_rows else {})
    options["directions"] = noise.directions
    given, size = noise.values, noise.values.shape[-1] if noise.form == "blocks" else block
    shape = r.shape if noise.form == "row" else (*r.shape[:-2], columns)
    wanted = own = shape if size is None else (*r.shape[:-2], columns // size, size, size)
    if noise.form == "antenna":
        options["block"], own = (block, wanted) if block in traits.jacobian_blocks else (None, shape)
    elif "covariance" in traits.noise and noise.form == "blocks" and size == columns:
        given, own = given.squeeze(-3), (*shape, columns)
    else:
        options["form"] = noise.form
    options = {name: value for name, value in options.items() if value is not None}

    if traits.gives_jacobian and (noise.form != "antenna" or own == wanted):
        mean, llr, jacobian = checked(denoiser(r, given, **options), denoiser, r, own)
        if jacobian is None:
            raise TorchuraError(f"{type(denoiser).__name__} declares gives_jacobian, but returned none")
    else:
        mean, llr, jacobian = with_derived_jacobian(denoiser, r, given, options, own, size)
    if noise.form == "blocks":
        jacobian = jacobian.view(wanted) if block else diagonal_of(jacobian.view(wanted))
    return mean, llr, jacobian


def _each_row_as_a_slot(
    denoiser: nn.Module, r: Tensor, variance: Tensor, log_odds: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """A denoiser that does not know which row it is given can take a noise for each row this way."""
    log_odds = None if log_odds is None else log_odds[..., None]
    mean, llr, jacobian = denoise(denoiser, r.unsqueeze(-2), Noise(variance, "antenna"), log_odds=log_odds)
    return mean[..., 0, :], llr[..., 0], jacobian
