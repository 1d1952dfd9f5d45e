"""The baseline in which radio units do not cooperate until the end."""

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura.denoisers.base import takes_rows
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised
from torchura.detectors.amp import AMP


class SeparatedAMP(AMP):
    """One AMP for each radio unit, whose LLRs are added, from y [..., L, F] to an `Estimate`.

    AMP couples its columns only through the denoiser, so this is `AMP` with a denoiser that takes each radio
    unit alone. The arguments are those of `AMP`; the denoiser must be a diagonal `BernoulliGaussian`.
    """

    def _prepare(self) -> None:
        for each in self.denoisers:
            if not isinstance(each, BernoulliGaussian) or each.full_covariance or not takes_rows(each):
                raise TorchuraError(
                    f"SeparatedAMP can only split a diagonal BernoulliGaussian by radio unit, got {type(each).__name__}"
                )

    def _denoise(self, t: int, r: Tensor, c: Tensor, rows: Tensor | None = None) -> Denoised:
        denoiser = self.denoisers[t]
        assert isinstance(denoiser, BernoulliGaussian)
        return denoiser._in_blocks(
            r, c, self._relative_energy(), block=self.scenario.antennas, matrix=self.full_onsager
        )

    def _can_screen(self) -> bool:
        # One radio unit may believe in a row that the sum of the LLRs rules out.
        return False
