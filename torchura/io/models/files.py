"""Writing and reading a model file."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchura._core.checks import require_finite
from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import PathLike, atomic, check_header, existing, header
from torchura._core.parts import derive_all
from torchura._core.tensors import from_parts, to_parts
from torchura._core.version import __version__
from torchura.detectors.detector import Detector
from torchura.io.arrays.containers import load_tensors
from torchura.io.classes import dotted, import_path
from torchura.io.models.decoding import decode_table
from torchura.io.models.encoding import Encoder
from torchura.io.models.migration import migrated
from torchura.messages import MessageDecoder

Model: TypeAlias = Detector | MessageDecoder
Allowed: TypeAlias = Iterable[Callable[..., Any] | str]

_VERSION = 4
# What a constructor works out from the codebook, in a form that can differ from the stored one: a spectrum is kept
# only if the codebook was fixed at the time. The stored form is the one that the model ran with.
_DERIVED = re.compile(r"(\bspectrum\.(values|vectors)|\.energy)$")
_DAMAGE = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def save(detector: Model, path: PathLike) -> None:
    """Write a detector with its scenario, codebook and weights. A file at `path` is replaced whole or not at all.

    What `load` could not read is refused here. A detector, denoiser, codebook or channel of your own is stored as
    its class's name and its attributes. Hooks are not stored.

    Args:
        detector: A `Detector`, or a `MessageDecoder` around one.
        path: The file.

    Example:
        >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
        >>> ura.save(ura.AMP(scenario, ura.GaussianCodebook(scenario)), "runs/example.pt")
    """
    content = _content(detector)
    with atomic(path) as scratch:
        torch.save(content, scratch)


def require_savable(detector: Model) -> None:
    """Raise now what `save` would raise later."""
    _content(detector)


def load(path: PathLike, *, allow: Allowed = ()) -> Any:
    """Read what `save` wrote, on the CPU and in evaluation mode. The file is never unpickled.

    Args:
        path: The file.
        allow: The classes and functions of your own that the file may use, or their paths as "module:Class". Only
            those are imported. The library's classes and the layers of `torch.nn` need no permission.

    Example:
        >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
        >>> ura.save(ura.AMP(scenario, ura.GaussianCodebook(scenario), 3), "runs/example.pt")
        >>> ura.load("runs/example.pt").iterations
        3
    """
    content = load_tensors(existing(path))
    check_header(content, "model", _VERSION, path)
    entries = [allow] if isinstance(allow, str) or callable(allow) else allow
    allowed = dict(
        (dotted(each), None) if isinstance(each, str) else (dotted(import_path(each)), each) for each in entries
    )
    try:
        return _assemble(migrated(content), allowed)
    except TorchuraError as error:
        raise TorchuraError(f"cannot load {path}: {error}") from None
    except _DAMAGE as error:
        raise TorchuraError(f"{path} is a damaged model: {type(error).__name__} {first_line(error)}") from None


def _content(detector: Model) -> dict[str, Any]:
    if not isinstance(detector, Model):
        raise TorchuraError(
            f"save takes a Detector or a MessageDecoder, got {type(detector).__name__}; subclass ura.Detector, or "
            "use its state_dict"
        )
    for name, parameter in detector.named_parameters():
        require_finite(name, parameter)
    encoder = Encoder(detector)
    content = header("model", _VERSION) | {
        "written_by": __version__,
        "objects": encoder.table,
        "state": {name: to_parts(value.detach()) for name, value in _weights(detector).items()},
        "frozen": [name for name, parameter in detector.named_parameters() if not parameter.requires_grad],
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the constructors have said these things once
            _assemble(content, {dotted(path): named for path, named in encoder.imports.items()})
    except _DAMAGE as error:
        raise TorchuraError(
            f"cannot save this detector, as it could not be loaded again: {first_line(error)}"
        ) from None
    return content


def _assemble(content: dict[str, Any], allowed: Mapping[str, Any]) -> Model:
    detector = decode_table(content["objects"], allowed)[-1]
    if not isinstance(detector, Model):
        raise TorchuraError("it holds no detector")
    _set_weights(detector, {name: from_parts(parts) for name, parts in content["state"].items()})
    for name, parameter in detector.named_parameters():
        if name not in content["state"]:
            raise TorchuraError(f"it lacks the weight {name}")
        require_finite(name, parameter)
        parameter.requires_grad_(name not in content["frozen"])
    derive_all(detector)
    return detector.eval()


def _weights(module: nn.Module) -> dict[str, Tensor]:
    state = module.state_dict(keep_vars=True)
    return {name: value for name, value in state.items() if torch.is_tensor(value) and value.layout == torch.strided}


def _set_weights(detector: Model, state: dict[str, Tensor]) -> None:
    live = _weights(detector)
    for name in state | live:
        path, _, attribute = name.rpartition(".")
        value = state[name].to(detector.codebook.device) if name in state else None
        if name in live and value is not None and live[name].shape == value.shape:
            live[name].data = value  # keeps the stored precision, and any weights that layers share
        elif _DERIVED.search(name):
            setattr(detector.get_submodule(path), attribute, value)
        elif value is not None:
            raise TorchuraError(
                f"the weight {name} does not fit what the stored arguments build; to add or reshape the weights of "
                "a built-in class, subclass it"
            )
