"""The two products with a stored complex64 codebook, tuned for a CPU. Each equals the plain matrix product."""

import torch
from torch import Tensor, nn

from torchura._core.tensors import from_parts, readable, to_parts

_LEAST_ENTRIES = 2**21  # a smaller codebook stays in the cache, where the plain product is as fast
_BLOCKS = 8


def suit(entries: Tensor, factor: Tensor) -> bool:
    """Whether the kernels apply: a large complex64 codebook [N, L, 2] on a CPU, and no gradients."""
    if not (readable(factor) and readable(entries) and torch.backends.mkldnn.is_available()):
        return False
    inference = not (torch.is_grad_enabled() and (factor.requires_grad or entries.requires_grad))
    single = factor.dtype == torch.complex64 and entries.dtype == torch.float32 and entries.shape[2] == 2
    large = entries.is_contiguous() and entries.numel() >= _LEAST_ENTRIES
    return inference and single and large and torch.backends.mkldnn.enabled


def product(entries: Tensor, x: Tensor) -> Tensor:
    """S X as a sum over blocks of codewords, so that each thread reads a stretch of memory of its own."""
    codewords, whole_blocks = from_parts(entries), len(x) - len(x) % _BLOCKS
    left, right = (factor[:whole_blocks].unflatten(0, (_BLOCKS, -1)) for factor in (x, codewords))
    return torch.addmm((left.mT @ right).sum(0).mT, codewords[whole_blocks:].mT, x[whole_blocks:]).contiguous()


def adjoint_product(entries: Tensor, z: Tensor) -> Tensor:
    """Sᴴ Z as a real 1×1 convolution, with the codewords as pixels.

    This reads the codebook where it lies. A matrix product first repacks it, which for a thin Z takes a quarter
    to a half of the time.
    """
    size, columns = len(entries), z.shape[1]
    kernels = torch.stack([to_parts(z.mT), to_parts(-1j * z.mT)], dim=1).reshape(2 * columns, -1, 1, 1)
    image = nn.functional.conv2d(entries.view(1, size, 1, -1).permute(0, 3, 1, 2), kernels)
    return from_parts(image.permute(0, 2, 3, 1).reshape(size, columns, 2).contiguous())
