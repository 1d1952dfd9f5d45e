"""Every built-in denoiser on the channels that take it down each of its paths."""

import torch

import torchura as ura
from tests.helpers import perturbed, randn, small

CORRELATED = {"channel": ura.Fading(correlation=0.6)}
TAPS = {"delays": ura.Delays(paths=[0, 1])}
OFF_GRID = {"delays": ura.Delays(paths=[0, 0.4])}


def coupled(scenario):
    """A covariance with terms between radio units."""
    root = randn(2, 8, scenario.total_antennas, seed=3) / 3
    return ura.BernoulliGaussian(scenario, covariance=scenario.gains.max() * root.mH @ root, learnable=True)


BUILT_IN = {
    "bayes": (lambda s: ura.BernoulliGaussian(s, learnable=True), {}),
    "bayes, real": (ura.BernoulliGaussian, {"real": True}),
    "bayes, taps": (ura.BernoulliGaussian, TAPS),
    "correlated": (lambda s: ura.BernoulliGaussian(s, learnable=True, full_covariance=True), CORRELATED),
    "coupled": (coupled, {}),
    "mixture": (lambda s: ura.GaussianMixture(s, 3), {}),
    "neural": (lambda s: ura.NeuralDenoiser(s, 5), {}),
    "neural, taps": (lambda s: ura.NeuralDenoiser(s, 5), TAPS),
    "shared": (ura.SharedDenoiser, {}),
    "matched": (lambda s: ura.MatchedDenoiser(s, 4), {"channel": ura.Fading(shadowing_db=4)}),
    "matched, correlated": (lambda s: ura.MatchedDenoiser(s, 4), CORRELATED),
    "matched, off the grid": (lambda s: ura.MatchedDenoiser(s, 4), OFF_GRID),
}


def built(name, **changes):
    """The denoiser with weights away from their start, and rows r [2, N, C] with their noise [2, C]."""
    build, options = BUILT_IN[name]
    scenario = small(**{"codewords": [6, 4]} | options | changes)
    dtype = torch.float64 if scenario.real else torch.complex128
    r = randn(2, scenario.total_codewords, scenario.columns, dtype=dtype) / 2
    noise = 0.1 + randn(2, scenario.radio_units, dtype=torch.float64).square() / 10
    noise = noise.repeat_interleave(scenario.antennas, -1).tile(scenario.taps)
    return perturbed(build(scenario).double(), 0.3), r, noise


def calls(denoiser, r, noise):
    """The noise and the options for each form of noise and of the Jacobian that the denoiser takes."""
    antennas, traits = denoiser.scenario.antennas, denoiser.traits
    for form in sorted(traits.noise):
        if form == "antenna":
            yield noise, {}
            yield from ((noise, {"block": size}) for size in traits.jacobian_blocks)
        elif form == "row":
            yield noise[:, None].expand(r.shape), {"form": form}
        else:
            parts = noise if form == "covariance" else noise.unflatten(-1, (-1, antennas))
            yield parts.diag_embed().to(r.dtype), {"form": form}
