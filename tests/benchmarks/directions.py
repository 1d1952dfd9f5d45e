"""What a mixture of covariances costs beside the Bayes denoisers, and how that grows with the radio units."""

from functools import partial

import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from tests.studies_long.directions import DEPTH, NARROW, true_channels

SLOTS = 32


def decoding(scenario, denoiser):
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    y = ura.SlotDataset(scenario, codebook).batch(range(SLOTS)).y
    return partial(ura.AMP(scenario, codebook, DEPTH, denoiser), y)


@torch.no_grad()
def run():
    channels = true_channels(NARROW, ura.GaussianCodebook(NARROW), 3000)
    mixtures = {f"{count} components": ura.CovarianceMixture(NARROW, count, 8).fit(*channels) for count in (48, 16)}
    rivals = {"white": None, "covariance": ura.BernoulliGaussian(NARROW, full_covariance=True)}
    t = race(**{name: decoding(NARROW, each) for name, each in (rivals | mixtures).items()})
    for name in mixtures:
        ratios = f"{t[name] / t['white']:.1f} times Bayes, {t[name] / t['covariance']:.1f} times full_covariance"
        show(f"CovarianceMixture of rank 8, {name}", ratios, "at most 5 times")

    networks = {str(units): NARROW.replace(gains=torch.ones(1, units), antennas=8) for units in (2, 8)}
    t = race(**{name: decoding(each, ura.CovarianceMixture(each, 16, 2)) for name, each in networks.items()})
    show("CovarianceMixture, 8 radio units against 2", f"{t['8'] / t['2']:.1f} times", "linear")


if __name__ == "__main__":
    run()
