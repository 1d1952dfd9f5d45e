"""What one layer hands to the next."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchura._core.checks import Array, as_tensor
from torchura._core.errors import TorchuraError, suggestion
from torchura._core.planes import for_each_column, from_planes, to_planes
from torchura._core.tensors import at_precision
from torchura.detectors.estimate import Estimate

_FIELDS = ("x", "llr", "r", "effective_noise")


class Iterate(NamedTuple):
    """What a denoiser saw and answered, on real planes.

    Attributes:
        x: [..., D·F, parts, N].
        llr: [..., N].
        r: Like x.
        noise: [..., F, 1, 1], the variance of the noise in r, if all rows share it.
        row_noise: Otherwise each row's, [..., K, 1, N], for K equal groups of columns.
        errors: [..., F/K, K, K], the posterior covariance summed over the rows, if the layer follows its directions.
    """

    x: Tensor
    llr: Tensor | None = None
    r: Tensor | None = None
    noise: Tensor | None = None
    row_noise: Tensor | None = None
    errors: Tensor | None = None

    def effective_noise(self) -> Tensor | None:
        """As in an `Estimate`."""
        if self.row_noise is None:
            return None if self.noise is None else self.noise.flatten(-3)
        by_group = self.row_noise.squeeze(-2).mT.unsqueeze(-1)
        return by_group.expand(*by_group.shape[:-1], self.x.shape[-3] // by_group.shape[-2]).flatten(-2).contiguous()

    def estimate(self) -> Estimate:
        """Without an LLR, nothing speaks for or against a codeword."""
        llr = self.x.new_zeros(*self.x.shape[:-3], self.x.shape[-1]) if self.llr is None else self.llr
        return Estimate(
            from_planes(self.x), llr, None if self.r is None else from_planes(self.r), self.effective_noise()
        )


class Memory(Protocol):
    """What a layer leaves for the next of its own kind: a named tuple of tensors."""

    def following(self, x: Tensor, answered: Tensor) -> Self:
        """The memory, had the layer given x in place of what it `answered`."""


_Memory = TypeVar("_Memory", bound=type)
_MEMORIES: dict[str, Any] = {}


def register_memory(kind: _Memory) -> _Memory:
    """Mark a class as a `Memory`, so that PyTorch can take a state apart and put it together again."""
    _MEMORIES[kind.__name__] = kind
    return kind


class LayerState:
    """What a layer takes and returns: the estimate so far, and what the next layer needs to go on from it.

    Its attributes are shaped and scaled as those of an `Estimate`. Change them with `replace`, and never in
    place. A state from a layer also has a private memory, such as AMP's Onsager term, which belongs to the
    slots that it came from. To start other slots from its estimate, pass `LayerState(x=state.x)`.

    Args:
        x: [..., N, F], a guess of the channels. Without one, a layer starts from nothing.
        llr: [..., N].
        r: [..., N, F], the denoiser's input.
        effective_noise: [..., F], the variance of the noise in r; [..., N, F] if each row has its own.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=32)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> y, x, _ = ura.SlotDataset(scenario, codebook)[0]
        >>> state = ura.AMPLayer(scenario, codebook)(y, ura.LayerState(x=x))
        >>> state.replace(x=state.x / 2).x.shape
        torch.Size([64, 4])
    """

    _iterate: Iterate | None = None
    _memory: Any = None
    _call: Any = None  # what the last layer prepared for these slots; see `base.Call`

    def __init__(
        self,
        x: Array | None = None,
        llr: Array | None = None,
        r: Array | None = None,
        effective_noise: Array | None = None,
    ) -> None:
        if x is not None:
            self._iterate = _with_fields(Iterate(_guess(x)), {"llr": llr, "r": r, "effective_noise": effective_noise})
        elif llr is not None or r is not None or effective_noise is not None:
            raise TorchuraError("a LayerState that holds anything must hold x")

    @property
    def x(self) -> Tensor | None:
        """[..., N, F], the estimated channels. Within `Unfolded`, it is zero before the first layer."""
        iterate = self._so_far()
        return None if iterate is None else from_planes(iterate.x)

    @property
    def llr(self) -> Tensor | None:
        """[..., N], log p(active) / p(idle) without the prior."""
        return None if self._iterate is None else self._iterate.llr

    @property
    def r(self) -> Tensor | None:
        """[..., N, F], the denoiser's input: X in Gaussian noise."""
        return None if self._iterate is None or self._iterate.r is None else from_planes(self._iterate.r)

    @property
    def effective_noise(self) -> Tensor | None:
        """[..., F], the variance of that noise; [..., N, F] if each row has its own."""
        return None if self._iterate is None else self._iterate.effective_noise()

    def replace(self, **fields: Array) -> "LayerState":
        """A state with another `x`, `llr`, `r` or `effective_noise`. The next layer goes on from its x."""
        for name in fields:
            if name not in _FIELDS:
                raise TorchuraError(f"a LayerState has no '{name}'; {suggestion(name, _FIELDS)}")
        old = self._so_far()
        if old is None:
            return LayerState(**fields)
        new = _with_fields(old, fields)
        if "x" in fields and self._memory is not None:
            return state_of(new, self._memory.following(new.x, old.x), self._call)
        return state_of(new, self._memory, self._call)

    def detach(self) -> "LayerState":
        """The same without an autograd graph, so that later layers can be trained alone."""
        detached = self._mapped(Tensor.detach)
        detached._call = None if self._call is None else self._call.only_the_prior()
        return detached

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in _FIELDS}
        shapes = [f"{name}={list(value.shape)}" for name, value in values.items() if value is not None]
        return f"LayerState({', '.join(shapes)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"_iterate": self._iterate, "_memory": self._memory}

    def _so_far(self) -> Iterate | None:
        if self._iterate is None and self._call is not None:
            return Iterate(self._call.observation.zeros())
        return self._iterate

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "LayerState":
        if self._iterate is None:
            return LayerState()
        iterate = Iterate._make(None if each is None else function(each) for each in self._iterate)
        return state_of(iterate, None if self._memory is None else self._memory._make(map(function, self._memory)))


def state_of(iterate: Iterate | None, memory: Any = None, call: Any = None) -> LayerState:
    """A state from its inner parts."""
    state = LayerState()
    state._iterate, state._memory, state._call = iterate, memory, call
    return state


def fitted(state: LayerState, y: Tensor, shape: tuple[int, int]) -> LayerState:
    """The state at the precision of the planes y, if it fits them and an X with the `shape` [N, D·F]."""
    if state._iterate is None:
        return state
    x = state._iterate.x
    if x.shape[:-3] != y.shape[:-3] or x.shape[-1] != shape[0] or x.shape[-3] != shape[1]:
        given = [*x.shape[:-3], x.shape[-1], x.shape[-3]]
        raise TorchuraError(f"the state does not fit y: its x must have shape {[*y.shape[:-3], *shape]}, got {given}")
    if x.shape[-2] != y.shape[-2]:
        kinds = ("real", "complex") if x.shape[-2] == 1 else ("complex", "real")
        raise TorchuraError(f"the state does not fit y: its x is {kinds[0]}, but y is {kinds[1]}")
    if x.device != y.device:
        raise TorchuraError(f"the state is on {x.device}, but the layer is on {y.device}")
    if x.dtype == y.dtype:
        return state
    return state._mapped(lambda each: at_precision(each, y.dtype))


def _guess(x: Array) -> Tensor:
    x = as_tensor("x", x)
    if x.ndim < 2:
        raise TorchuraError(f"x must have shape [..., codewords, antennas], got {list(x.shape)}")
    return to_planes(x.to(torch.promote_types(x.dtype, torch.float32))).contiguous()


def _with_fields(iterate: Iterate, fields: dict[str, Array | None]) -> Iterate:
    """With these `fields`, which must fit its x."""
    *leading, columns, parts, rows = iterate.x.shape
    for name, given in fields.items():
        if given is None:
            iterate = _without(iterate, name)
            continue
        value = as_tensor(name, given)
        if value.is_complex() != (parts == 2 and name in ("x", "r")):
            kind = "real" if value.is_complex() else "complex"
            raise TorchuraError(f"the state's {name} must be {kind}, got {value.dtype}")
        if name == "llr":
            _require_shape(name, value, [*leading, rows])
            iterate = iterate._replace(llr=value.to(iterate.x.dtype))
        elif name == "effective_noise" and value.ndim == len(leading) + 1:
            if columns % value.shape[-1] or list(value.shape[:-1]) != leading:  # all taps share an antenna's noise
                _require_shape(name, value, [*leading, columns])
            iterate = iterate._replace(noise=for_each_column(value.to(iterate.x.dtype)), row_noise=None)
        else:
            _require_shape(name, value, [*leading, rows, columns])
            planes = to_planes(value).to(iterate.x.dtype).contiguous()
            changes: dict[str, Any] = (
                {"noise": None, "row_noise": planes} if name == "effective_noise" else {name: planes}
            )
            iterate = iterate._replace(**changes)
    return iterate


def _without(iterate: Iterate, name: str) -> Iterate:
    if name == "x":
        raise TorchuraError("a LayerState that holds anything must hold x")
    absent: dict[str, Any] = dict.fromkeys(("noise", "row_noise") if name == "effective_noise" else (name,))
    return iterate._replace(**absent)


def _require_shape(name: str, value: Tensor, shape: list[int]) -> None:
    if list(value.shape) != shape:
        raise TorchuraError(f"the state's {name} must have shape {shape}, got {list(value.shape)}")


def _flattened(state: LayerState) -> tuple[list[Any], list[Any]]:
    iterate = {} if state._iterate is None else state._iterate._asdict()
    present = {name: value for name, value in iterate.items() if value is not None}
    kind = None if state._memory is None else type(state._memory).__name__
    return [*present.values(), *(state._memory or ())], [kind, *present]


def _flattened_with_keys(state: LayerState) -> tuple[list[tuple[Any, Any]], list[Any]]:
    values, context = _flattened(state)
    return [(pytree.SequenceKey(index), value) for index, value in enumerate(values)], context


def _rebuilt(parts: Iterable[Any], context: list[Any]) -> LayerState:
    values, (kind, *names) = list(parts), context
    iterate = Iterate(**dict(zip(names, values, strict=False))) if names else None
    return state_of(iterate, None if kind is None else _MEMORIES[kind](*values[len(names) :]))


pytree.register_pytree_node(
    LayerState,
    _flattened,
    _rebuilt,
    serialized_type_name="torchura.LayerState",
    flatten_with_keys_fn=_flattened_with_keys,
)
