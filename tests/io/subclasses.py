"""A user's subclass of each built-in class, in the models that every release stores as examples.

To store a release's examples, run this with that release installed: python -m tests.io.subclasses FOLDER
"""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import torch

import torchura as ura

_PARENTS = """
    AMP VAMP EP SeparatedAMP LinearMMSE CovarianceML Correlator MatchingPursuit
    BernoulliGaussian GaussianMixture NeuralDenoiser SharedDenoiser MatchedDenoiser
    DenseCodebook GaussianCodebook QPSKCodebook FourierCodebook ZadoffChuCodebook PRACHCodebook
    Fading ChannelBank Delays
"""
OWN = {
    name: type(f"Own{name}", (getattr(ura, name),), {"__module__": __name__})
    for name in _PARENTS.split()
    if hasattr(ura, name)  # an early release lacks some
}
globals().update({each.__name__: each for each in OWN.values()})


class Louder(ura.AMP):
    """One with a constructor, a weight and a `forward` of its own."""

    def __init__(self, scenario, codebook, gain):
        super().__init__(scenario, codebook, 3, learn_scalars=True)
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, y, **options):
        return super().forward(self.gain * y, **options)


ALLOWED = [*OWN.values(), Louder]


def _network(**options):
    return ura.scenarios.wyner(6, length=31, codewords=8, activity=0.15, **options)


def _own(name, *arguments, **options):
    kind = OWN[name]
    if ura.__version__ == "1.0.0" and issubclass(kind, ura.Detector):  # it saved no detector of a user's
        kind = getattr(ura, name)
    return kind(*arguments, **options)


def _on(scenario, detector, denoiser=None, codebook=None, **options):
    codebook = codebook or _own("GaussianCodebook", scenario)
    if denoiser is not None:
        options["denoiser"] = denoiser(scenario)
    return _own(detector, scenario, codebook, 3, **options)


def _examples():
    def flat():
        return _network()

    def correlated():
        return _network(channel=_own("Fading", correlation=0.7))

    def taps():
        return _network(delays=_own("Delays", paths=[0, 2]))

    def preambles():
        return ura.scenarios.prach(6, codewords=6, antennas=1, activity=0.3, delays=ura.Delays([0, 0.4], latest=2))

    def bayes(**options):
        return lambda scenario: _own("BernoulliGaussian", scenario, **options)

    def denoiser(name, *arguments):
        return lambda scenario: _own(name, scenario, *arguments)

    def bank():
        vectors = torch.randn(5, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
        return _network(channel=_own("ChannelBank", vectors))

    def dense():
        return _own("DenseCodebook", ura.GaussianCodebook(flat()).matrix * torch.linspace(0.3, 3, 16))

    def prach():
        return _own("PRACHCodebook", preambles(), 3, 23)

    return {
        "amp": lambda: _on(flat(), "AMP", bayes(learnable=True), learn_scalars=True, learn_filter=True),
        "amp_untied": lambda: _on(bank(), "AMP", denoiser("GaussianMixture", 2), codebook=dense(), tied=False),
        "amp_correlated": lambda: _on(correlated(), "AMP", bayes(full_covariance=True, learnable=True)),
        "amp_correlated_diagonal": lambda: _on(correlated(), "AMP"),
        "amp_taps": lambda: _on(taps(), "AMP", denoiser("SharedDenoiser"), _own("QPSKCodebook", taps())),
        "amp_off_grid": lambda: _on(preambles(), "AMP", denoiser("MatchedDenoiser", 8), prach()),
        "amp_matched_correlated": lambda: _on(correlated(), "AMP", denoiser("MatchedDenoiser", 8)),
        "louder": lambda: Louder(flat(), _own("GaussianCodebook", flat(), trainable=True), 0.9),
        "vamp": lambda: _on(flat(), "VAMP", denoiser("NeuralDenoiser", 4), _own("ZadoffChuCodebook", flat())),
        "vamp_fourier": lambda: _on(wide := flat().replace(length=14), "VAMP", codebook=_own("FourierCodebook", wide)),
        "vamp_correlated": lambda: _on(correlated(), "VAMP", bayes(full_covariance=True)),
        "vamp_taps": lambda: _on(taps(), "VAMP", bayes()),
        "ep_correlated": lambda: _on(correlated(), "EP", bayes(full_covariance=True)),
        "ep_taps": lambda: _on(taps(), "EP", denoiser("GaussianMixture", 2)),
        "separated": lambda: _on(flat(), "SeparatedAMP", codebook=_own("QPSKCodebook", flat())),
        "lmmse": lambda: _own("LinearMMSE", _on(flat(), "AMP"), threshold=1.0),
        "covariance": lambda: _on(flat(), "CovarianceML"),
        "correlator": lambda: _own("Correlator", flat(), dense()),
        "pursuit": lambda: _own("MatchingPursuit", preambles(), prach()),
        "correlator_taps": lambda: _own("Correlator", preambles(), prach()),
    }


def write(folder):
    """Each example that this release can build, save and load, with its answer to two slots."""
    folder.mkdir(parents=True)
    answers = {}
    for name, build in _examples().items():
        try:
            detector = build()
        except (KeyError, AttributeError) as lacking:
            print(f"{name}: this release lacks {lacking}")
            continue
        rng = torch.Generator().manual_seed(0)
        with torch.no_grad():
            for parameter in detector.parameters():
                parameter += 0.03 * torch.randn(parameter.shape, generator=rng)
            slots = ura.SlotDataset(detector.scenario, detector.codebook)
            y = torch.stack([slots[0].y, slots[1].y])
            try:
                ura.save(detector, folder / f"{name}.pt")
            except ura.TorchuraError as refusal:
                print(f"{name}: {refusal}")
                continue
            estimate = ura.load(folder / f"{name}.pt", allow=ALLOWED)(y)
        answers |= {f"{name}.y": y, f"{name}.x": estimate.x, f"{name}.llr": estimate.llr}
    np.savez_compressed(folder / "answers.npz", **answers)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import_module("tests.io.subclasses").write(Path(sys.argv[1]))  # so that the classes are not those of __main__
