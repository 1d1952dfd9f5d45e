"""Writing a program as ONNX or as PyTorch's own archive, and running the file that was written."""

import importlib.util
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.export import ExportedProgram

from torchura._core.errors import TorchuraError, first_line
from torchura._core.logs import at_log_level

INPUT, OUTPUTS = "y", ("x", "llr", "active")
METADATA = "torchura"  # the key in an ONNX file, and with .json the name of the extra file in an archive
_ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
_OPSET = 18
_MOST_ONNX_BYTES = 2**31 - 2**26  # a protobuf message holds 2 GB, of which the graph needs some

# What ONNX lacks, by a word in the name of the operation.
_NOT_IN_ONNX = {
    "cholesky": "a Cholesky factor",
    "eigh": "an eigendecomposition",
    "linalg_inv": "a matrix inverse",
    "linalg_solve": "the solution of a linear system",
    "linalg_qr": "a QR decomposition",
    "linalg_svd": "a singular value decomposition",
}

Runner: TypeAlias = Callable[[Tensor], tuple[Tensor, ...]]


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        require: Raises if it cannot hold a traced program, as far as that can be told at once.
        write: From the program, the form in which its operations know their modules, and the metadata.
        open: Loads a file as its users would.
    """

    require: Callable[[ExportedProgram], None]
    write: Callable[[ExportedProgram, ExportedProgram, dict[str, Any], Path], None]
    open: Callable[[Path], Runner]


def format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if suffix == ".pt2":
        return Format(lambda program: None, _write_archive, _open_archive)
    if suffix != ".onnx":
        hint = "; ura.save writes a model that torchura can load again" if suffix in (".pt", ".pth") else ""
        raise TorchuraError(f"the name of an exported file must end in .onnx or .pt2, got {path.name}{hint}")
    if missing := [name for name in _ONNX_PACKAGES if importlib.util.find_spec(name) is None]:
        raise TorchuraError(
            f"writing ONNX needs {', '.join(missing)}. Install the extra torchura[export], with pip install "
            '".[export]" in a checkout; or export to .pt2, which needs nothing more'
        )
    return Format(_require_onnx_operations, _write_onnx, _open_onnx)


@contextmanager
def quiet_exporters() -> Iterator[None]:
    """Their notes are about choices that are made here, and that a user of `export` cannot act on."""
    loggers = ("torch.onnx", "torch.export", "torch._export", "onnx_ir", "onnxscript")
    with warnings.catch_warnings(), at_log_level(loggers, logging.CRITICAL):
        for package in ("torch", "onnx", "copyreg"):
            warnings.filterwarnings("ignore", module=rf"{package}(script|_ir)?(\.|$)")
        yield


def _write_archive(program: ExportedProgram, source: ExportedProgram, metadata: dict[str, Any], path: Path) -> None:
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the author's files, and would be most of a small archive
    torch.export.save(program, path, extra_files={f"{METADATA}.json": json.dumps(metadata)})


def _open_archive(path: Path) -> Runner:
    return torch.export.load(path).module()


def _require_onnx_operations(program: ExportedProgram) -> None:
    for node in program.graph.nodes:
        for word, what in _NOT_IN_ONNX.items():
            if node.op == "call_function" and word in str(node.target):
                raise _not_in_onnx(_part_of(node), what)
    if sum({each.data_ptr(): each.nbytes for each in program.state_dict.values()}.values()) > _MOST_ONNX_BYTES:
        raise TorchuraError("the codebook and the weights exceed the 2 GB that one ONNX file holds; export to .pt2")


def _write_onnx(program: ExportedProgram, source: ExportedProgram, metadata: dict[str, Any], path: Path) -> None:
    from onnx_ir.passes import common

    _make_bounds_alike(program)
    try:
        # Its optimiser would store the codebook again in other layouts, and takes longer than all the rest.
        converted = torch.onnx.export(
            program,
            input_names=[INPUT],
            output_names=list(OUTPUTS),
            opset_version=_OPSET,
            custom_translation_table={torch.ops.aten.addcmul.default: _addcmul},
            optimize=False,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        raise _refusal(source, error) from error
    assert converted is not None
    model = converted.model
    for tidy in (
        common.InlinePass(),
        common.RemoveUnusedNodesPass(),
        common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        common.DeduplicateHashedInitializersPass(),
        common.CommonSubexpressionEliminationPass(),
        common.ClearMetadataAndDocStringPass(),
    ):
        tidy(model)
    for value in (*model.graph.inputs, *model.graph.outputs):
        assert value.shape is not None
        value.shape = type(value.shape)(["slots", *value.shape[1:]])
    for node in model.graph:
        for value in node.outputs:
            if not value.is_graph_output():  # a runtime infers these, and they would be a third of the file
                value.shape = value.type = None
    model.metadata_props[METADATA] = json.dumps(metadata)
    converted.save(path, external_data=False)


def _addcmul(added: Any, left: Any, right: Any, value: float = 1.0) -> Any:
    """The converter's own multiplies by a `value` of ±1 in every run."""
    from onnxscript import opset18 as op

    product = op.Mul(left, right)
    if value == 1:
        return op.Add(added, product)
    if value == -1:
        return op.Sub(added, product)
    return op.Add(added, op.Mul(product, op.CastLike(value, product)))  # type: ignore[type-var]


def _make_bounds_alike(program: ExportedProgram) -> None:
    """The converter fails on `clamp(0, 0.5)`, in which only one bound is a float."""
    for node in program.graph.find_nodes(op="call_function", target=torch.ops.aten.clamp.default):
        if any(isinstance(each, float) for each in node.args):
            node.args = tuple(float(each) if isinstance(each, int) else each for each in node.args)
    program.graph_module.recompile()


def _open_onnx(path: Path) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # errors are raised, and need not be logged as well
    try:
        session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        raise TorchuraError(f"onnxruntime cannot run this detector ({first_line(error)}); export to .pt2") from error
    return lambda y: tuple(map(torch.from_numpy, session.run(None, {INPUT: y.numpy()})))


def _refusal(source: ExportedProgram, error: BaseException) -> TorchuraError:
    """Name the operation that the converter stopped at, and the module that uses it."""
    while error.__cause__ is not None:
        error = error.__cause__
    if found := re.search(r"op='(?:aten|prims)\.(\w+)'|ops\.(?:aten|prims)\.(\w+)", str(error)):
        name = found[1] or found[2]
        nodes = [node for node in source.graph.nodes if f".{name}." in f"{node.target}."]
        return _not_in_onnx(_part_of(nodes[0]) if nodes else "this detector", f"the operation {name}")
    return TorchuraError(f"this detector cannot be written as ONNX ({first_line(error)}); export to .pt2")


def _not_in_onnx(part: str, what: str) -> TorchuraError:
    return TorchuraError(f"{part} needs {what}, which ONNX lacks; export to .pt2, which can hold it")


def _part_of(node: torch.fx.Node) -> str:
    """The class of the innermost module that runs this operation, and of the detector around it."""
    classes = [str(kind).rpartition(".")[2].strip("'>") for _, kind in node.meta.get("nn_module_stack", {}).values()]
    if len(classes) < 2:
        return "this detector"
    return classes[-1] if len(classes) == 2 else f"{classes[-1]} in {classes[1]}"
