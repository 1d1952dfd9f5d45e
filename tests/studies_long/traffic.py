"""`make traffic`: what a model of the traffic is worth, beside its prediction."""

import warnings

import torch

import torchura as ura
from tests.detectors.setups import equal_error
from tests.helpers import nmse_db

SLOTS, DEPTH = 2048, 20
PLAIN = ura.Scenario([[1.0]], 0.1, 512, length=96, antennas=2, noise_var=0.01)
LAWS = (ura.Markov(0.82, 8), ura.Markov(0.82, 8, causal=False), ura.Groups(4))


@torch.no_grad()
def main():
    warnings.filterwarnings("ignore", category=ura.TorchuraWarning)
    codebook = ura.GaussianCodebook(PLAIN, unit_norm=True)
    print("| Traffic | AMP, independent | EP, independent | AMP | Predicted | EP |")
    for law in LAWS:
        truth = PLAIN.replace(traffic=law)
        items = SLOTS // (truth.sequence or 1)
        y, x, active = ura.SlotDataset(truth, codebook, items).batch(range(items))
        cells = []
        for assumed, kind in ((PLAIN, ura.AMP), (PLAIN, ura.EP), (truth, ura.AMP), (truth, ura.EP)):
            detector = kind(assumed, codebook, DEPTH)
            estimates = [detector(part) for part in y.chunk(16)]
            channels, llr = (torch.cat([each[index] for each in estimates]) for index in (0, 1))
            cells.append(f"{nmse_db(channels, x):.1f} dB, {equal_error(llr, active):.2%}")
        predicted = ura.theory.finite_length(ura.AMP(truth, codebook, DEPTH), samples=2**21)
        cells.insert(3, f"{10 * predicted.nmse[-1].log10():.1f} dB, {float(predicted.md):.2%}")
        print(f"| {law} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
