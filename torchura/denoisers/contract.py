"""What a denoiser takes, what it returns, and how it says what else it can do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, TypeAlias, get_args

from torch import Tensor, nn

from torchura._core.checks import choice
from torchura._core.errors import TorchuraError
from torchura._core.parts import Part
from torchura.system.scenario import Scenario
from torchura.system.users import Users

Form: TypeAlias = Literal["antenna", "row", "covariance", "blocks"]


class Denoised(NamedTuple):
    """The output of a denoiser: any `nn.Module` whose `forward(r, noise_var)` treats each slot alone.

    It gets `r` [..., N, F], the rows of X in Gaussian noise, and that noise's variance [..., F]. If it has
    the attribute `full_covariance = True` it gets the covariance E[nᴴn], [..., F, F], instead. A `Denoiser`
    can declare more in its `Traits`.

    Attributes:
        mean: [..., N, F], the estimate of X.
        llr: [..., N], log p(r | active) / p(r | idle), without the prior.
        jacobian: The Wirtinger derivative of the mean, in the shape of the noise. For a variance [..., F] that
            is ∂mean_f/∂r_f summed over the rows; for a covariance, entry (i, j) is ∂mean_j/∂r_i summed over the
            rows. If None, the detector derives it.
    """

    mean: Tensor
    llr: Tensor
    jacobian: Tensor | None = None


@dataclass(frozen=True)
class Traits:
    """What a `Denoiser` can do. Each trait that it declares adds a keyword argument to its `forward`.

    Attributes:
        noise: The forms of noise that it takes, the preferred one first. `forward(r, noise_var)` gets either
            "antenna", a variance [..., F], or "covariance", [..., F, F]. Two more forms come with `form=...`.
            "row" is a variance for each row, [..., N, F], which `EP` needs; the Jacobian is then not summed
            over the rows. "blocks" is a covariance for each radio unit, [..., B, M, M].
        some_rows: Whether it takes `rows` [K], if r holds only those rows of X, and `energy` [K, 1], if the noise
            of each row is `noise_var / energy`. Detectors can then skip rows that have been ruled out.
        gives_jacobian: Whether it always returns its Jacobian, so that no autograd graph has to be kept for one.
        jacobian_blocks: The sizes K for which `block=K` makes it return the Jacobian's diagonal blocks,
            [..., F/K, K, K], for a noise of the form "antenna".
        jacobian_probes: If it returns no Jacobian, estimate one from so many backward passes, in place of 2F.
        width: The columns of its largest intermediate array, beyond those of r. Batches are sized by it.
        takes_prior: Whether it takes `log_odds` [..., K], the logit of each row's own chance of being active, in
            place of the scenario's. It may be infinite. The LLR still leaves it out.
        takes_directions: Whether, beside a noise of the form "row", it takes `directions` [..., B, M, M]. A row's noise
            then has that covariance, with each antenna scaled by the root of its variance.
        mixes_rows: Whether a row's result depends on other rows of its slot. Predictions then draw whole slots.
    """

    noise: tuple[Form, ...] = ("antenna",)
    some_rows: bool = False
    gives_jacobian: bool = False
    jacobian_blocks: tuple[int, ...] = ()
    jacobian_probes: int = 0
    width: int = 0
    takes_prior: bool = False
    takes_directions: bool = False
    mixes_rows: bool = False

    def __post_init__(self) -> None:
        given = [self.noise] if isinstance(self.noise, str) else self.noise
        forms = tuple(choice("noise", form, get_args(Form)) for form in given)
        if ("antenna" in forms) == ("covariance" in forms):
            raise TorchuraError(f"noise must name exactly one of 'antenna' and 'covariance', got {forms}")
        object.__setattr__(self, "noise", forms)


class Denoiser(Part):
    """A denoiser that describes itself. A plain `nn.Module` is a denoiser too; see `Denoised`.

    A subclass that replaces `forward` does not inherit its parent's `traits`, since they described the old one.

    Example:
        >>> class Shrink(ura.Denoiser):
        ...     traits = ura.Traits(takes_prior=True)
        ...     def forward(self, r, noise_var, log_odds=-3.0):
        ...         llr = (r.abs().square() / noise_var[..., None, :]).sum(-1) - 10
        ...         return ura.Denoised(torch.sigmoid(llr + log_odds)[..., None] * r, llr)
    """

    _rests_on: ClassVar = {
        "traits": ("forward",),
        "_untrained_blocks": ("channel_blocks",),
        "is_bayes": ("forward", "denoise_groups", "denoise_correlated"),
    }
    _fits_any_network = False

    @property
    def traits(self) -> Traits:
        """What it can do. To declare more, write `traits = Traits(...)` in the class."""
        return _plain_traits(self)

    def check(self, scenario: Scenario) -> None:
        """Raise `TorchuraError` if it cannot serve a detector of this scenario."""

    def is_bayes(self, scenario: Scenario) -> bool:
        """Whether it is the posterior mean for Gaussian channels on this scenario, so that exact theory applies."""
        return False

    def channel_blocks(self) -> Tensor | None:
        """The channel covariance that it assumes, [U, B, M, M] or [U, 1, F, F]. None stands for the scenario's."""
        return None

    def users(self, r: Tensor, noise_var: Tensor) -> Users | None:
        """Who sent each row of r, if the denoiser can tell. `noise_var` is [..., F], or [..., N, F] for each row."""
        return None

    def untrained(self, scenario: Scenario) -> nn.Module | None:
        """The classical denoiser to compare it with on this scenario. None stands for a detector's default."""
        return None

    def _untrained_blocks(self) -> Tensor | None:
        """`channel_blocks` without what training changes, so that it is the same before and after saving."""
        return self.channel_blocks()

    def _by_radio_unit(self) -> "Denoiser | None":
        """The same with a posterior for each radio unit, if it can be split so."""
        return None


def uncompiled(denoiser: nn.Module) -> nn.Module:
    """The module inside what `torch.compile` returns, or any other module itself."""
    return denoiser if isinstance(denoiser, Denoiser) else dict(denoiser.named_children()).get("_orig_mod", denoiser)


def traits_of(denoiser: nn.Module) -> Traits:
    denoiser = uncompiled(denoiser)
    return denoiser.traits if isinstance(denoiser, Denoiser) else _plain_traits(denoiser)


def unable_to_take_prior(denoisers: Iterable[nn.Module]) -> str | None:
    """The class name of the first denoiser that takes no prior, or None if all take one."""
    for each in denoisers:
        if not traits_of(each).takes_prior:
            return type(uncompiled(each)).__name__
    return None


def _plain_traits(denoiser: nn.Module) -> Traits:
    """A plain module declares its traits by three optional attributes."""
    form: Form = "covariance" if getattr(denoiser, "full_covariance", False) else "antenna"
    return Traits(
        (form,),
        jacobian_probes=getattr(denoiser, "jacobian_probes", 0),
        mixes_rows=getattr(denoiser, "mixes_rows", False),
    )


def wants_covariance(denoiser: nn.Module) -> bool:
    return "covariance" in traits_of(denoiser).noise


def noise_for(denoiser: nn.Module, covariance: Tensor | None, variance: Tensor) -> Tensor:
    """What `denoiser(r, noise_var)` takes, from the variance [..., F] and, if known, the covariance [..., F, F]."""
    if not wants_covariance(denoiser):
        return variance
    return variance.diag_embed() if covariance is None else covariance


def checked(output: object, denoiser: nn.Module, r: Tensor, jacobian_shape: tuple[int, ...] | None = None) -> Denoised:
    """Hold a denoiser to the contract, where a wrong shape would otherwise broadcast unnoticed."""
    name = type(denoiser).__name__
    if not isinstance(output, tuple) or len(output) not in (2, 3):
        raise TorchuraError(f"{name} must return Denoised(mean, llr), got {type(output).__name__}")
    result = Denoised(*output)
    if jacobian_shape is None:
        jacobian_shape = (*r.shape[:-2], *r.shape[-1:] * (2 if wants_covariance(denoiser) else 1))
    shapes = {"mean": r.shape, "llr": r.shape[:-1], "jacobian": jacobian_shape}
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
    return result if result.mean.dtype == r.dtype else result._replace(mean=result.mean.to(r.dtype))
