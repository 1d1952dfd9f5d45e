from torchura.io.arrays.containers import load_tensors

__all__ = ["load_tensors"]
