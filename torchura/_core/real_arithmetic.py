"""Rewriting a traced program so that it has no complex tensors, which ONNX lacks and AOTInductor mishandles.

The layers and most of our denoisers are real already. This is for the rest: a user's denoiser or block, Jacobians in
blocks, and FFTs. An operation without a rule here, such as an FFT or a Cholesky factor, is left complex.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind
from torch.utils import _pytree as pytree

from torchura._core.tensors import real_dtype

aten = torch.ops.aten

# These cost nothing, and both formats take them.
_VIEWS = (aten.view_as_complex.default, aten.view_as_real.default, aten.sym_size.int, aten.resolve_conj.default)


@dataclass(frozen=True)
class Pair:
    """A complex tensor or number as its two parts. An `imag` of None is zero, which spares half of a product."""

    real: Any
    imag: Any


def has_complex_arithmetic(program: ExportedProgram) -> bool:
    for node in program.graph.nodes:
        if (
            node.op == "call_function"
            and node.target not in _VIEWS
            and any(map(_is_complex, (node, *node.all_input_nodes)))
        ):
            return True
    return False


class InRealArithmetic(nn.Module):
    """A module that computes what the `program` does. Its operations must have been decomposed to the core ones."""

    def __init__(self, program: ExportedProgram) -> None:
        super().__init__()
        self._interpreter = _Rewriter(program.graph_module)
        self._inputs: list[tuple[str, bool] | None] = []
        stored = program.state_dict | program.constants
        placeholders = program.graph.find_nodes(op="placeholder")
        for node, spec in zip(placeholders, program.graph_signature.input_specs, strict=True):
            if spec.kind == InputKind.USER_INPUT:
                self._inputs.append(None)
                continue
            value = stored[spec.target].detach().resolve_conj() if node.users else torch.empty(0)
            self.register_buffer(node.name, torch.view_as_real(value) if value.is_complex() else value)
            self._inputs.append((node.name, value.is_complex()))

    def forward(self, y: Tensor) -> Any:
        inputs: list[Any] = []
        for entry in self._inputs:
            if entry is None:
                inputs.append(y)
            else:
                value = self.get_buffer(entry[0])
                inputs.append(Pair(*value.unbind(-1)) if entry[1] else value)
        return tuple(self._interpreter.run(*inputs, enable_io_processing=False))


def run_in_real_arithmetic(graph: fx.GraphModule, *inputs: Any) -> Any:
    """Call a `graph` of core operations, none of them in place, so that a tracer sees real ones alone."""
    return _joined(_Rewriter(graph).run(*_split(inputs)))


class _Rewriter(fx.Interpreter):
    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        arguments, options = self.fetch_args_kwargs_from_env(node)
        target: Any = node.target
        name = getattr(target, "overloadpacket", target)
        if name is aten._assert_tensor_metadata:
            return None
        if target is aten.view.dtype:
            return _reinterpreted(*arguments)
        if name in (aten.view, aten._unsafe_view):  # the parts need not lie in memory as the complex tensor did
            target = aten.reshape.default
        has_pairs = any(isinstance(each, Pair) for each in pytree.tree_leaves((arguments, options)))
        if not has_pairs and not _is_complex(node):
            return target(*arguments, **options)

        if (dtype := options.get("dtype")) is not None and dtype.is_complex:
            options = {**options, "dtype": dtype.to_real()}
        if name in _RULES and (result := _RULES[name](*arguments, **options)) is not NotImplemented:
            return _as_declared(result, node)
        if name in _LINEAR:
            return _as_declared(_on_each_part(target, _LINEAR[name], arguments, options), node)
        return _left_complex(target, *self.fetch_args_kwargs_from_env(node))


def _is_complex(node: fx.Node) -> bool:
    return any(isinstance(each, Tensor) and each.is_complex() for each in pytree.tree_leaves(node.meta.get("val")))


def _as_declared(result: Any, node: fx.Node) -> Any:
    """The result in the type of its node, which a cast may have made real."""
    if not isinstance(result, Pair):
        return result
    declared = node.meta["val"]
    if declared.dtype == torch.bool:
        return result.real | _imag(result)
    if not declared.is_complex():
        return result.real
    precision = real_dtype(declared)  # a real operand of another precision may not have promoted both parts alike
    parts = (
        each if each is None or each.dtype == precision else each.to(precision) for each in (result.real, result.imag)
    )
    return Pair(*parts)


def _pair(value: Any) -> Pair:
    if isinstance(value, Pair):
        return value
    return Pair(value.real, value.imag) if isinstance(value, complex) else Pair(value, None)


def _imag(value: Pair) -> Any:
    """The imaginary part, spelt out."""
    if value.imag is not None:
        return value.imag
    return torch.zeros_like(value.real) if isinstance(value.real, Tensor) else 0.0


def _left_complex(target: Callable[..., Any], arguments: Any, options: Any) -> Any:
    return _split(target(*_joined(arguments), **_joined(options)))


def _split(values: Any) -> Any:
    """With a `Pair` for each complex tensor among them."""

    def split(value: Tensor) -> Any:
        return Pair(*torch.view_as_real(value.resolve_conj()).unbind(-1)) if value.is_complex() else value

    return pytree.tree_map_only(Tensor, split, values)


def _joined(values: Any) -> Any:
    """The way back."""
    return pytree.tree_map_only(Pair, lambda pair: torch.view_as_complex(_view_as_real(pair)), values)


def _on_each_part(target: Callable[..., Any], places: tuple[int, ...], arguments: Any, options: Any) -> Any:
    """For an operation that is linear in its arguments at these `places`, each a value or a list of values."""

    def part(take: Callable[[Pair], Any]) -> Any:
        def taken(value: Any) -> Any:
            return [take(_pair(each)) for each in value] if isinstance(value, list | tuple) else take(_pair(value))

        return target(*(taken(each) if place in places else each for place, each in enumerate(arguments)), **options)

    real, imag = part(lambda each: each.real), part(_imag)
    return Pair(real, imag) if isinstance(real, Tensor) else [Pair(*each) for each in zip(real, imag, strict=True)]


def _product(times: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Pair]:
    def product(left: Any, right: Any) -> Pair:
        a, b = _pair(left), _pair(right)
        if a.imag is None:
            return Pair(times(a.real, b.real), None if b.imag is None else times(a.real, b.imag))
        if b.imag is None:
            return Pair(times(a.real, b.real), times(a.imag, b.real))
        return Pair(times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real))

    return product


_multiply = _product(operator.mul)
_matmul = _product(operator.matmul)


def _add(left: Any, right: Any, alpha: Any = 1) -> Pair:
    a, b = _pair(left), _pair(right) if alpha == 1 else _multiply(right, alpha)
    real = a.real + b.real
    if a.imag is None and b.imag is None:
        return Pair(real, None)
    if a.imag is not None and b.imag is not None:
        return Pair(real, a.imag + b.imag)
    return Pair(real, torch.zeros_like(real) + (b.imag if a.imag is None else a.imag))


def _conjugate(value: Pair) -> Pair:
    return Pair(value.real, None if value.imag is None else -value.imag)


def _modulus(value: Pair) -> Tensor:
    """Scaled by the larger part, since a square may be beyond single precision."""
    real, imag = value.real.abs(), _imag(value).abs()
    larger = real.maximum(imag)
    ratio = real.minimum(imag) / larger.clamp_min(torch.finfo(larger.dtype).tiny)
    return larger * (1 + ratio * ratio).sqrt()


def _sign(value: Pair) -> Pair:
    modulus = _modulus(value)
    return _divide(value, modulus.clamp_min(torch.finfo(modulus.dtype).tiny))


def _divide(left: Any, right: Any, rounding_mode: None = None) -> Pair:
    a, b = _pair(left), _pair(right)
    if b.imag is None:
        return Pair(a.real / b.real, None if a.imag is None else a.imag / b.real)
    if not isinstance(b.real, Tensor):
        return _multiply(a, 1 / complex(b.real, b.imag))
    return _divide(_multiply(a, _conjugate(_sign(b))), _modulus(b))


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(base, Pair) or not isinstance(exponent, int | float):
        return NotImplemented
    if exponent == 1:
        return base
    if exponent == 2:
        return _multiply(base, base)
    return _polar(_modulus(base) ** exponent, _angle(base) * exponent)


def _angle(value: Pair) -> Tensor:
    """On the negative real axis it is π, where ONNX's own gives −π."""
    imag = _imag(value)
    return torch.where((imag == 0) & (value.real < 0), math.pi, torch.atan2(imag, value.real))


def _polar(modulus: Tensor, angle: Tensor) -> Pair:
    return Pair(modulus * angle.cos(), modulus * angle.sin())


def _view_as_real(value: Pair) -> Tensor:
    return torch.stack([value.real, _imag(value)], dim=-1)


def _reinterpreted(value: Any, dtype: torch.dtype) -> Any:
    """The same memory as another type. In a complex tensor the parts alternate."""
    memory = _view_as_real(value).flatten(-2) if isinstance(value, Pair) else value
    if memory.dtype != dtype.to_real():
        memory = memory.view(dtype.to_real())
    return Pair(*memory.unflatten(-1, (-1, 2)).unbind(-1)) if dtype.is_complex else memory


def _converted(value: Any, **options: Any) -> Pair:
    a = _pair(value)
    return Pair(aten._to_copy(a.real, **options), None if a.imag is None else aten._to_copy(a.imag, **options))


def _equal(left: Any, right: Any) -> Tensor:
    a, b = _pair(left), _pair(right)
    return (a.real == b.real) & (_imag(a) == _imag(b))


def _matrix_sum(added: Any, left: Any, right: Any, *, beta: Any = 1, alpha: Any = 1) -> Pair:
    return _add(added if beta == 1 else _multiply(added, beta), _matmul(left, right), alpha)


def _norm(value: Pair, *arguments: Any, **options: Any) -> Tensor:
    return aten.linalg_vector_norm(_modulus(value), *arguments, **options)


_RULES: dict[Any, Callable[..., Any]] = {
    aten.view_as_complex: lambda parts: Pair(*parts.unbind(-1)),
    aten.view_as_real: _view_as_real,
    aten.complex: lambda real, imag: Pair(*torch.broadcast_tensors(real, imag)),
    aten.polar: _polar,
    aten.sym_size: lambda value, axis: value.real.shape[axis],
    aten._to_copy: _converted,
    aten._conj: _conjugate,
    aten._conj_physical: _conjugate,
    aten.conj_physical: _conjugate,
    aten.add: _add,
    aten.sub: lambda left, right, alpha=1: _add(left, right, -alpha),
    aten.mul: _multiply,
    aten.mm: _matmul,
    aten.bmm: _matmul,
    aten.addmm: _matrix_sum,
    aten.div: _divide,
    aten.reciprocal: lambda value: _divide(1.0, value),
    aten.pow: _power,
    aten.sqrt: lambda value: _power(value, 0.5),
    aten.exp: lambda value: _polar(value.real.exp(), _imag(value)),
    aten.log: lambda value: Pair(_modulus(value).log(), _angle(value)),
    aten.abs: _modulus,
    aten.sgn: _sign,
    aten.angle: _angle,
    aten.linalg_vector_norm: _norm,
    aten.eq: _equal,
    aten.ne: lambda left, right: ~_equal(left, right),
    aten.isnan: lambda value: value.real.isnan() | _imag(value).isnan(),
    aten.isinf: lambda value: value.real.isinf() | _imag(value).isinf(),
}

# Operations that treat the two parts alike, with the places of their complex arguments.
_UNARY = """
    alias clone detach lift_fresh_copy view _unsafe_view permute expand squeeze unsqueeze slice select split_with_sizes
    index index_select gather flip roll repeat diagonal neg sum mean cumsum cat
"""
_LINEAR: dict[Any, tuple[int, ...]] = {getattr(aten, name): (0,) for name in _UNARY.split()} | {
    aten.where: (1, 2),
    aten.copy: (0, 1),
    aten.slice_scatter: (0, 1),
    aten.select_scatter: (0, 1),
    aten.diagonal_scatter: (0, 1),
    aten.index_put: (0, 2),
    aten.constant_pad_nd: (0, 2),
    aten.full: (1,),
    aten.full_like: (0, 1),
    aten.scalar_tensor: (0,),
}
