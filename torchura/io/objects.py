from torchura.io.models.encoding import Encoder

__all__ = ["Encoder"]
