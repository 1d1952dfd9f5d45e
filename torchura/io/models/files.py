"""Writing and reading a model file."""

from collections.abc import Iterable
from typing import Any

import torch

from torchura._core.checks import require_finite
from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import PathLike, atomic, check_header, existing, header
from torchura._core.tensors import from_parts, to_parts
from torchura._core.version import __version__
from torchura.detectors.detector import Detector
from torchura.io.arrays.containers import load_tensors
from torchura.io.classes import class_path
from torchura.io.models.objects import Encoder, decode_table, dotted, is_builtin

_VERSION = 1


def save(detector: Detector, path: PathLike) -> None:
    """Write a detector with its scenario, codebook and weights. A file at `path` is replaced whole or not at all.

    A denoiser of your own is stored as its class's name and its attributes; hooks are not stored.
    """
    if not isinstance(detector, Detector) or not is_builtin(detector):
        raise TorchuraError(
            f"save takes one of the library's detectors, got {type(detector).__name__}; use its state_dict"
        )
    for name, parameter in detector.named_parameters():
        require_finite(name, parameter)
    content = header("model", _VERSION) | {
        "written_by": __version__,
        "objects": Encoder(detector).table,
        "state": {name: to_parts(value) for name, value in detector.state_dict().items() if torch.is_tensor(value)},
        "frozen": [name for name, parameter in detector.named_parameters() if not parameter.requires_grad],
    }
    with atomic(path) as scratch:
        torch.save(content, scratch)


def require_savable(detector: Detector) -> None:
    """Raise now what `save` would raise later."""
    Encoder(detector)


def load(path: PathLike, *, allow: Iterable[type | str] = ()) -> Detector:
    """Read a detector that `save` wrote, on the CPU and in evaluation mode. The file is never unpickled.

    Args:
        path: The file.
        allow: The classes of your own that the file may use, or their paths as "module:Class". Only those are
            imported. The library's classes and those of `torch.nn` need no permission.
    """
    content = load_tensors(existing(path))
    check_header(content, "model", _VERSION, path)
    entries = [allow] if isinstance(allow, type | str) else allow
    allowed = dict(
        (dotted(each), None) if isinstance(each, str) else (dotted(class_path(each)), each) for each in entries
    )
    try:
        return _assemble(content, allowed)
    except TorchuraError as error:
        raise TorchuraError(f"cannot load {path}: {error}") from None
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise TorchuraError(f"{path} is a damaged model: {type(error).__name__} {first_line(error)}") from None


def _assemble(content: dict[str, Any], allowed: dict[str, type | None]) -> Detector:
    detector = decode_table(content["objects"], allowed)[-1]
    if not isinstance(detector, Detector):
        raise TorchuraError("it holds no detector")
    state = {name: from_parts(parts) for name, parts in content["state"].items()}
    live = detector.state_dict(keep_vars=True)
    if live.keys() - state.keys() or any(live[name].shape != value.shape for name, value in state.items()):
        raise TorchuraError("its weights do not fit its detector")
    # Setting the data keeps both the stored precision and any weights that layers share.
    for name, value in state.items():
        live[name].data = value
    for name, parameter in detector.named_parameters():
        require_finite(name, parameter)
        parameter.requires_grad_(name not in content["frozen"])
    return detector.eval()
