"""Trying a user's denoiser once, for mistakes that would otherwise only show as poor results."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError, first_line, warn
from torchura._core.random import generator
from torchura._core.tensors import in_eval_mode
from torchura.denoisers.contract import Denoised, checked, noise_for, traits_of, wants_covariance

_SAME = 1e-3  # two results agree within this share of their size; single precision has errors near 1e-6
_STEP = 0.02  # of the noise's deviation, for finite differences
_JACOBIAN_SLACK = 0.1  # a Jacobian may be an estimate, and finite differences are one
_SINGLE_ROWS = 4
_MIXING_TRIALS = 3  # each changes a random half of the rows

_Call = Callable[[Tensor, Tensor], Denoised]


@torch.no_grad()
def probe(denoiser: nn.Module, r: Tensor, variance: Tensor, *, per_row: bool) -> None:
    """Warn of each breach of the contract that shows on one slot's r [N, F] in noise `variance` [F].

    With `per_row`, also require that it can be given a noise for each row.
    """
    name = type(denoiser).__name__
    call, traits = _caller(denoiser), traits_of(denoiser)
    with in_eval_mode(denoiser):
        alone = call(r[None], variance[None])
        if not _agree(alone, call(torch.stack([r, 3 * r.flip(0)]), torch.stack([variance, 5 * variance])), 0):
            warn(
                f"{name} mixes the slots of a batch, so its results depend on the batch size; "
                "it must not reduce over the leading axes of r or noise_var"
            )
        if traits.mixes_rows or mixes_rows(denoiser, r, variance):
            if not traits.mixes_rows and not traits.jacobian_probes:
                warn_of_mixing(denoiser)
        elif alone.jacobian is not None and (ratio := _jacobian_mismatch(call, r[None], variance[None], alone)):
            warn(
                f"{name} returns a Jacobian that is not its own: it is {ratio} the derivative of its mean, summed "
                "over the rows; return Denoised(mean, llr) to have it derived"
            )
        if per_row and "row" not in traits_of(denoiser).noise:
            _require_single_rows(name, call, r, variance, alone)


@torch.no_grad()
def mixes_rows(denoiser: nn.Module, r: Tensor, variance: Tensor) -> bool:
    """Whether, with its weights as they are now, a change in some rows of r [N, F] shows in the others."""
    call, rng = _caller(denoiser), generator(0, "probe")
    with in_eval_mode(denoiser):
        alone = call(r[None], variance[None])
        for kept in torch.from_numpy(rng.random((_MIXING_TRIALS, len(r))) < 0.5).to(r.device):
            if kept.any() and not _agree(
                alone, call(torch.where(kept[:, None], r, 3 * r)[None], variance[None]), 0, kept
            ):
                return True
    return False


def warn_of_mixing(denoiser: nn.Module) -> None:
    warn(
        f"{type(denoiser).__name__} mixes the rows of r. Its Onsager term is then estimated, and predictions draw "
        "whole slots. If that is meant, give it the attribute or the trait mixes_rows=True"
    )


def _caller(denoiser: nn.Module) -> _Call:
    def call(r: Tensor, variance: Tensor) -> Denoised:
        noise = noise_for(denoiser, None, variance).to(r.dtype if wants_covariance(denoiser) else variance.dtype)
        # The same random numbers every time, should it draw any, and the global ones as they were.
        with torch.random.fork_rng(devices=[r.device] if r.is_cuda else []):
            return checked(denoiser(r.clone(), noise.clone()), denoiser, r)

    return call


def _agree(expected: Denoised, given: Denoised, slot: int, rows: slice | Tensor = slice(None)) -> bool:
    pairs = zip(expected[:2], given[:2], strict=True)
    return not any((a[0, rows] - b[slot, rows]).norm() > _SAME * a[0, rows].norm() for a, b in pairs)


def _jacobian_mismatch(call: _Call, r: Tensor, variance: Tensor, given: Denoised) -> str | None:
    """How the Jacobian's entry for the busiest antenna differs from finite differences, or None if it does not."""
    assert given.jacobian is not None
    column = int((given.mean[0].abs().sum(0) / variance[0].sqrt()).argmax())
    claimed = complex(given.jacobian[0, column, column] if given.jacobian.ndim == 3 else given.jacobian[0, column])
    size = _STEP * float(variance[0, column].sqrt())

    def slopes(direction: complex) -> Tensor:
        step = size * direction * torch.eye(r.shape[-1], dtype=r.dtype, device=r.device)[column]
        return (call(r + step, variance).mean - call(r - step, variance).mean)[0, :, column] / (2 * size)

    by_row = (slopes(1) - 1j * slopes(1j)) / 2 if r.is_complex() else slopes(1)
    true = complex(by_row.sum())
    # A row that sits on a kink or a jump has no derivative, so the steepest row is not held against it.
    slack = _JACOBIAN_SLACK * abs(true) + float(by_row.abs().max()) + 1e-3
    if not abs(claimed - true) > slack:
        return None
    return f"{claimed.real / true.real:.3g} times" if true.real else "not"


def _require_single_rows(name: str, call: _Call, r: Tensor, variance: Tensor, together: Denoised) -> None:
    rows = torch.linspace(0, len(r) - 1, _SINGLE_ROWS, device=r.device).long()
    try:
        single = call(r[rows, None], variance.expand(len(rows), -1))
    except (TorchuraError, RuntimeError, IndexError) as error:
        cause = first_line(error)
    else:
        chosen = Denoised(together.mean[:, rows], together.llr[:, rows])
        if _agree(chosen, Denoised(single.mean.transpose(0, 1), single.llr.mT), 0):
            return
        cause = "its result changes"
    raise TorchuraError(
        f"this detector has a noise variance for each row, which {name} does not take, and it cannot be given one "
        f'row at a time either ({cause}); make it a Denoiser with traits = Traits(noise=("antenna", "row"))'
    )
