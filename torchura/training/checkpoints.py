"""The checkpoint from which a run resumes."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchura._core.errors import TorchuraError
from torchura._core.files import atomic, check_header, header
from torchura.io.containers import load_tensors

CHECKPOINT_FILE = "checkpoint.ckpt"
_VERSION = 1


class Checkpoints(TorchCheckpointIO):
    """Lightning's checkpoints, written atomically, versioned, and tied to the `settings` of their run."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # The callbacks know only where the file was, and a run should resume wherever its folder is moved.
        content = checkpoint | {"callbacks": {}, "settings": self._settings} | header("checkpoint", _VERSION)
        with atomic(path) as scratch:
            torch.save(content, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        content = load_tensors(Path(path))
        check_header(content, "checkpoint", _VERSION, path)
        # A setting that the checkpoint does not know is one that a later release added.
        if changed := [name for name, value in content["settings"].items() if self._settings.get(name) != value]:
            raise TorchuraError(
                f"{path} is from a run that differs in {', '.join(changed[:6])}; restore the settings to resume it, "
                "or start afresh in another folder or with --overwrite"
            )
        return content
