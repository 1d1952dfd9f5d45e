from torchura.io.configs.schema import Checker

__all__ = ["Checker"]
