"""Whether two codebooks hold the same codewords."""

import torch

from torchura.system.codebooks.codebook import Codebook

_SAME = 1e-5  # a relative difference that admits a codebook which was cast to single precision
_COMPARED_CODEWORDS = 64


def same_codebook(one: Codebook, other: Codebook) -> bool:
    """Judged by a sample of the codewords, as a codebook may be too large to store."""
    if one is other:
        return True
    if (one.length, one.size) != (other.length, other.size):
        return False
    index = torch.linspace(0, one.size - 1, _COMPARED_CODEWORDS, dtype=torch.float64).long()
    ours, theirs = (each.columns(index.to(each.device)).detach().cpu().to(torch.complex128) for each in (one, other))
    return bool((ours - theirs).norm() <= _SAME * ours.norm())
