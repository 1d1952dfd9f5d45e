from torchura.io.models.objects import Encoder

__all__ = ["Encoder"]
