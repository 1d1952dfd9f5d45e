"""The `messages` section of a config: one flat set of keys for the code, its decoder and the frames."""

from collections.abc import Callable
from typing import Any

from torchura._core.errors import TorchuraError
from torchura._core.signatures import parameters
from torchura.detectors.detector import Detector
from torchura.io.configs.build import load_value
from torchura.io.configs.schema import Checker
from torchura.messages import FrameDataset, MessageDecoder, TreeCode, frame_scenario
from torchura.studies.sections import Frames
from torchura.system import Codebook, Scenario

_BUILT = ("detector", "code", "size")  # arguments that are no keys


def resolve_messages(check: Checker, data: Any, has_model: bool) -> dict[str, Any]:
    """Beside a model no default is filled in, as the model may be a decoder that brings its own."""
    builders = (FrameDataset, MessageDecoder, TreeCode, Frames)  # the code's seed hides that of the frames
    return check.options("messages", data, *builders, skip=_BUILT, defaults=not has_model)


def keys_of(model: Any) -> dict[str, Any]:
    """Those that build a saved decoder again. Any other model has none."""
    parts = (model, model.code) if isinstance(model, MessageDecoder) else ()
    return {name: getattr(part, name) for part in parts for name in parameters(type(part)) if name not in _BUILT}


def without_decoder(model: Any) -> Any:
    return model.detector if isinstance(model, MessageDecoder) else model


def scenario_for_frames(scenario: Scenario, keys: dict[str, Any], codebook: Callable[[], Codebook]) -> Scenario:
    """With the activity and the noise that `users` and `ebn0_db` imply."""
    energy = 1.0 if keys.get("ebn0_db") is None else float(codebook().energies().detach().mean())
    return frame_scenario(scenario, _code(keys), energy=energy, **_taken_by(frame_scenario, keys))


def decoder_and_frames(
    detector: Detector, scenario: Scenario, keys: dict[str, Any], seed: int
) -> tuple[MessageDecoder, FrameDataset]:
    code, options = (
        _code(keys),
        _taken_by(FrameDataset, keys | {"seed": seed, "size": keys.get("frames", Frames.frames)}),
    )
    decoder = MessageDecoder(detector, code, **_taken_by(MessageDecoder, keys))
    return decoder, FrameDataset(scenario, detector.codebook, code, **options)


def _code(keys: dict[str, Any]) -> TreeCode:
    if not keys.keys() >= {"section_bits", "parity"}:
        raise TorchuraError("messages needs section_bits and parity, as the saved model is no MessageDecoder")
    return TreeCode(**_taken_by(TreeCode, keys))


def _taken_by(function: Callable[..., Any], keys: dict[str, Any]) -> dict[str, Any]:
    return {name: load_value(name, keys[name], None) for name in parameters(function) if name in keys}
