"""The codebook as the equations see it: on real planes, and at unit mean energy."""

import torch
from torch import Tensor

from torchura._core.tensors import at_precision, from_parts, to_parts
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.products import Products


class Operator:
    """S X and Sᴴ Z for one decoding. X is [..., D·F, parts, N], and Z is [..., F, parts, L].

    Args:
        codebook: S, or with delays its `tapped` form.
        taps: D.
        precision: Of the planes.
        energy: The codewords' energy, one value or [N·D, 1]. By default the codebook's own.

    Attributes:
        size: N·D, the columns of S.
        scale: The factor that gives the codewords unit mean energy.
        energy: [N], the energy of each codeword over the mean. None if all are taken as equal.
        rows: The codewords that X holds, or None for all N.
    """

    rows: Tensor | None = None

    def __init__(self, codebook: Codebook, taps: int, precision: torch.dtype, energy: Tensor | None = None) -> None:
        self.codebook, self.taps, self.precision, self.size = codebook, taps, precision, codebook.size
        nominal = codebook.energy
        mean = (nominal.mean() if nominal.ndim else nominal).to(precision)
        energy = nominal if energy is None else energy
        self.scale = mean.rsqrt()
        self.energy = energy[::taps, 0].to(precision) / mean if energy.ndim else None
        self._products = self._prepared_products()

    def multiply(self, x: Tensor) -> Tensor:
        """S X."""
        return self._products.multiply(x)

    def correlate(self, z: Tensor) -> Tensor:
        """Sᴴ Z, whatever the codewords' energies."""
        return self._products.adjoint(z)

    def adjoint(self, z: Tensor, *, plus: Tensor | None = None) -> Tensor:
        """Sᴴ Z + `plus`. If the codewords' energies differ, each row of Sᴴ Z is first divided by its own."""
        product = self._products.adjoint(z)
        if self.energy is not None:
            product = product / self.energy
        if plus is None:
            return product
        # In place, unless autograd or a tracer would then copy it, or a codebook may have handed back its argument.
        is_copied = product.requires_grad or plus.requires_grad or torch.compiler.is_compiling()
        if is_copied or product.shape[-1] == z.shape[-1]:
            return product + plus
        return product.add_(plus)

    def matrix(self) -> Tensor:
        """S itself, [L, N·D], with a column for each codeword and tap."""
        return from_parts(to_parts(at_precision(self.codebook.matrix, self.precision)) * self.scale)

    def at(self, precision: torch.dtype) -> "Operator":
        """The same for planes of another precision."""
        return self if precision == self.precision else Operator(self.codebook, self.taps, precision)

    def _prepared_products(self) -> Products:
        return self.codebook._products(self.precision, self.scale)
