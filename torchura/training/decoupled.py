"""The name under which the benchmarks import the decoupled objective."""

from torchura.training.objectives.decoupled import denoised_along_state_evolution

__all__ = ["denoised_along_state_evolution"]
