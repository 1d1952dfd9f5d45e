"""What a traffic model adds to the decoding time, and how its own time grows."""

from functools import partial

import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from tests.studies_long.traffic import DEPTH, LAWS, PLAIN

SLOTS = 256


@torch.no_grad()
def run():
    codebook = ura.GaussianCodebook(PLAIN, unit_norm=True)
    for law in LAWS:
        truth = PLAIN.replace(traffic=law)
        y = ura.SlotDataset(truth, codebook, SLOTS).batch(range(SLOTS // (truth.sequence or 1))).y
        plain, modelled = (partial(ura.AMP(each, codebook, DEPTH, damping=0.3), y) for each in (PLAIN, truth))
        t = race(plain=plain, modelled=modelled)
        show(repr(law), f"{t['modelled'] / t['plain']:.2f} times the independent detector's time", "at most 1.3")

    def prior(law, *shape):
        return partial(law.prior, torch.randn(shape), torch.full(shape[-1:], -7.0))

    t = race(
        short=prior(ura.Markov(0.8, 16, causal=False), 16, 16, 512),
        long=prior(ura.Markov(0.8, 128, causal=False), 16, 128, 512),
        small=prior(ura.Groups(16), 64, 16 * 128),
        large=prior(ura.Groups(128), 64, 128 * 128),
    )
    show(
        "Sequences, and groups, 8 times as long",
        f"{t['long'] / t['short']:.1f} and {t['large'] / t['small']:.1f} times",
        "linear",
    )


if __name__ == "__main__":
    run()
