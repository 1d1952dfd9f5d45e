"""The denoiser of radio units that do not cooperate."""

from dataclasses import replace

from torch import Tensor

from torchura._core.blocks import block_diagonal
from torchura._core.tensors import full_precision
from torchura.denoisers.contract import Denoised, Denoiser, Traits
from torchura.denoisers.location import LocationDenoiser, grouped_prior, jacobian_blocks, ungroup
from torchura.system.scenario import Scenario


class ByRadioUnit(Denoiser):
    """The `joint` denoiser applied to each radio unit alone. Their LLRs are added."""

    def __init__(self, joint: LocationDenoiser) -> None:
        super().__init__()
        self.joint = joint

    @property
    def traits(self) -> Traits:
        joint = self.joint.traits
        return replace(joint, noise=("antenna",), jacobian_blocks=joint.jacobian_blocks if self.joint._built_in else ())

    def is_bayes(self, scenario: Scenario) -> bool:
        return self.joint.is_bayes(scenario)

    def forward(
        self,
        r: Tensor,
        noise_var: Tensor,
        *,
        energy: Tensor | None = None,
        rows: Tensor | None = None,
        block: int | None = None,
        log_odds: Tensor | None = None,
    ) -> Denoised:
        r, c, location, assumed = self.joint.group(r, noise_var, "antenna", rows, energy)
        with full_precision(r):
            mean, llr, jacobian = self.joint._denoise_units(r, c, location, grouped_prior(log_odds, assumed, r))
            if block is not None:
                jacobian = jacobian_blocks(r, c, mean, jacobian, self.joint.scenario.antennas)
                jacobian = jacobian if block == jacobian.shape[-1] else block_diagonal(jacobian).unsqueeze(-3)
        return ungroup(Denoised(mean, llr, jacobian), "antenna", block)
