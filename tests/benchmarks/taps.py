"""What taps cost: the two products as their number grows, and a crowded occasion beside the correlator."""

from functools import partial

import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from torchura.system.codebooks.tapped import tapped

TAPS = (1, 2, 4, 8, 16, 32)
SLOTS = 8


def both_products(taps):
    scenario = ura.scenarios.wyner(length=256, codewords=512, delays=ura.Delays(range(taps)))
    operator = tapped(scenario, ura.GaussianCodebook(scenario))
    y = ura.SlotDataset(scenario, operator.codebook).batch(range(SLOTS)).y
    return lambda: operator(operator.adjoint(y))


@torch.no_grad()
def run():
    times = race(**{str(taps): both_products(taps) for taps in TAPS})
    for taps in TAPS:
        each = 1e3 * times[str(taps)] / SLOTS
        show(f"Both products, 256 × 1024, {taps} taps", f"{each:.2f} ms a slot, {each / taps:.3f} ms a tap", "linear")

    scenario = ura.scenarios.prach()
    codebook = ura.PRACHCodebook(scenario, shift=23)
    y = ura.SlotDataset(scenario, codebook).batch(range(SLOTS)).y
    kinds = (ura.Correlator, ura.AMP, ura.VAMP)
    for name, seconds in race(**{kind.__name__: partial(kind(scenario, codebook), y) for kind in kinds}).items():
        show(f"A crowded PRACH occasion, {name}", f"{1e3 * seconds / SLOTS:.2f} ms")


if __name__ == "__main__":
    run()
