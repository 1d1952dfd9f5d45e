import pytest

from torchura.training import dashboard


@pytest.fixture(autouse=True)
def no_curves(request, monkeypatch):
    """Drawing TensorBoard's curves takes far longer than these small runs. Tests of TensorBoard keep them."""
    if "tensorboard" not in request.node.name:
        monkeypatch.setattr(dashboard, "show", lambda *_: None)
