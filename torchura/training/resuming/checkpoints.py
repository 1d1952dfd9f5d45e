"""The checkpoint from which a run resumes."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchura._core.errors import TorchuraError, warn
from torchura._core.files import atomic, check_header, header
from torchura.io.arrays.containers import load_tensors
from torchura.training.resuming.identity import Identity

CHECKPOINT_FILE = "checkpoint.ckpt"
_VERSION = 2
_MOST_NAMED = 6


class Checkpoints(TorchCheckpointIO):
    """Lightning's checkpoints, written atomically, versioned, and tied to the `identity` of their run."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = checkpoint | {"identity": self.identity.parts} | header("checkpoint", _VERSION)
        with atomic(path) as scratch:
            torch.save(content, scratch)
            if content.get("callbacks") and (names := torch.serialization.get_unsafe_globals_in_checkpoint(scratch)):
                warn(f"a callback's state holds {names[0]}, which is not plain data, so no callback's state is kept")
                torch.save(content | {"callbacks": {}}, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        content = load_tensors(Path(path))
        check_header(content, "checkpoint", _VERSION, path)
        return content

    def adopt(self, path: Path) -> None:
        """Go on with the run that wrote the checkpoint at `path`, or refuse if this is another run."""
        content = self.load_checkpoint(path)
        if changes := self.identity.changes_since(content):
            raise TorchuraError(
                f"{path} is from a run that differs in {', '.join(changes[:_MOST_NAMED])}; restore the settings to "
                "resume it, or start afresh in another folder or with --overwrite (in Python, resume=False)"
            )
        self.identity.continue_from(content)
