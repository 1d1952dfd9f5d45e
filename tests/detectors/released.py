"""What release 1.2 did, to hold later ones to: state dicts, subclasses that extend a step, and hard slots.

To store the examples, run this with that release installed: python -m tests.detectors.released
"""

import warnings
from dataclasses import replace
from importlib import import_module

import numpy as np
import torch

import torchura as ura
from tests.detectors import impairments
from tests.helpers import DATA, Gate, batch, perturbed, small

FOLDER = DATA / "v3_iterations"
KINDS = {"amp": ura.AMP, "vamp": ura.VAMP, "ep": ura.EP}


class Momentum(ura.AMP):
    """Extends the step, and changes its state."""

    def prepare(self):
        self.momentum = torch.nn.Parameter(torch.tensor(0.1))

    def step(self, t, problem, state):
        estimate, following = super().step(t, problem, state)
        x = following.x + self.momentum * (following.x - state.x)
        return estimate._replace(x=x), following._replace(x=x, onsager=0.9 * following.onsager)


class Tapered(ura.VAMP):
    """Hands its parent's step another problem, and unpacks the state."""

    def step(self, t, problem, state):
        estimate, following = super().step(t, replace(problem, y=0.95 * problem.y), state)
        a, u, v, c = following
        return estimate, type(following)(0.99 * a, u, v, c)


class Cautious(ura.EP):
    """Widens the sites."""

    def step(self, t, problem, state):
        estimate, following = super().step(t, problem, state)
        return estimate, following._replace(v=1.2 * following.v)


class Wary(ura.AMP):
    """Tells the denoiser of more noise."""

    def denoise(self, t, problem, r, c, *, block=None):
        return super().denoise(t, problem, r, 1.3 * c, block=block)


class Rewritten(ura.AMP):
    """A whole step of its own, on its parent's state and with all that a layer offers."""

    def step(self, t, problem, state):
        layer = self.layer(t)
        z = problem.y - problem.s(state.x) + state.onsager
        c = z.abs().square().mean(-2) + problem.floor
        r = problem.s.adjoint(layer.scaled("step", z), plus=state.x)
        mean, llr, slope = self.denoise(t, problem, r, layer.scale("noise_scale") * c)
        x = layer.damp(mean, state.x, problem.damping)
        return ura.Estimate(x, llr, r, c), state._replace(x=x, onsager=z * slope[:, None] / z.shape[-2], level=c)


SUBCLASSES = [Momentum, Tapered, Cautious, Wary, Rewritten]
FLAT = small(length=32, codewords=[24, 16])
TAPS = FLAT.replace(delays=ura.Delays([0, 2]))
CORRELATED = FLAT.replace(channel=ura.Fading(correlation=0.7))


def subclass_models():
    for kind in SUBCLASSES:
        for name, scenario in (("flat", FLAT), ("taps", TAPS)):
            yield (
                f"{kind.__name__.lower()}_{name}",
                kind(scenario, ura.GaussianCodebook(scenario), 4, learn_scalars=True),
            )


def state_dict_models(seed=0):
    """Another `seed` gives the same models with other codebooks."""

    def built(kind, scenario, denoiser, trainable=False, **options):
        codebook = ura.GaussianCodebook(scenario, seed, trainable=trainable)
        return kind(scenario, codebook, 3, denoiser, **options)

    full = ura.BernoulliGaussian(CORRELATED, learnable=True, full_covariance=True)
    return {
        "amp": built(ura.AMP, FLAT, ura.SharedDenoiser(FLAT), learn_scalars=True, learn_filter=True),
        "amp_untied": built(ura.AMP, FLAT, ura.GaussianMixture(FLAT, 2), tied=False, learn_scalars=["step"]),
        "amp_pilots": built(ura.AMP, TAPS, ura.NeuralDenoiser(TAPS, 4), trainable=True),
        "amp_schedule": built(ura.AMP, FLAT, None, noise_schedule=ura.predict(FLAT, 3).effective_noise),
        "amp_own": built(ura.AMP, FLAT, Gate(), damping=0.2),
        "vamp": built(ura.VAMP, CORRELATED, full, learn_scalars=True),
        "vamp_taps": built(ura.VAMP, TAPS, None, learn_scalars=True),
        "ep": built(ura.EP, FLAT, ura.BernoulliGaussian(FLAT, learnable=True), learn_scalars=True),
        "separated": built(ura.SeparatedAMP, FLAT, None, learn_scalars=True),
    }


def hard_slots():
    """By name, the assumed scenario, the codebook and y. In double precision, as rounding sways an oscillating slot."""
    wyner = ura.scenarios.wyner(3, length=64, codewords=64, activity=0.08, antennas=4)
    codebook = ura.GaussianCodebook(wyner).double()
    clean = batch(wyner, codebook, 4).y
    impaired = {
        "noise_too_low": impairments.wrong_noise(-20),
        "noise_too_high": impairments.wrong_noise(20),
        "noisy_antenna": impairments.noisy_antenna,
        "jammed": impairments.jammed,
        "dead_unit": impairments.dead_unit,
        "dead_antennas": impairments.dead_antennas,
        "one_bit": impairments.one_bit,
        "tone": impairments.tone,
        "too_loud": impairments.scaled(1e3),
    }
    for name, impair in impaired.items():
        assumed, y = impair(wyner, clean)
        yield name, assumed, codebook, y
    hard = {
        "path_loss": ura.scenarios.one_cell(users=300, length=20, antennas=8),
        "overloaded": ura.Scenario([[1]], 24 / 128, 128, 16, 32, 1 / 16),
        "correlated": CORRELATED.replace(activity=0.25),
        "off_grid": FLAT.replace(delays=ura.Delays([0, 0.5]), codewords=8, activity=0.3),
    }
    for name, scenario in hard.items():
        codebook = ura.GaussianCodebook(scenario).double()
        yield name, scenario, codebook, batch(scenario, codebook, 8).y


def answer_to_hard_slots(kind, scenario, codebook, y):
    estimate = kind(scenario, codebook)(y)
    flags = {name: getattr(estimate, name) for name in ("rescued", "diverged", "mismatched", "steps", "iterations")}
    return flags | {"llr": estimate.llr.float(), "energy": estimate.x.abs().square().sum(-2)}


@torch.no_grad()
def write():
    FOLDER.mkdir()
    answers, state_dicts = {}, {}
    models = dict(subclass_models()) | state_dict_models()
    for name, detector in models.items():
        y = batch(detector.scenario, perturbed(detector, 0.03).codebook, 2).y
        estimate = detector(y)
        answers |= {f"{name}.y": y, f"{name}.x": estimate.x, f"{name}.llr": estimate.llr}
        if type(detector) in SUBCLASSES:
            ura.save(detector, FOLDER / f"{name}.pt")
        else:
            state_dicts[name] = detector.state_dict()
    torch.save(state_dicts, FOLDER / "state_dicts.pth")
    for name, *problem in hard_slots():
        for label, kind in KINDS.items():
            answers |= {f"{name}.{label}.{key}": each for key, each in answer_to_hard_slots(kind, *problem).items()}
    np.savez_compressed(FOLDER / "answers.npz", **answers)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import_module("tests.detectors.released").write()  # so that the classes are not those of __main__
