"""What `MatchingPursuit` costs: on the PRACH beside the correlator, and on a flat channel beside EP."""

import warnings
from functools import partial

import numpy as np
import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from tests.prach.signals import FORMAT_0, crowd

SLOTS = 8


def unknown_powers(slots):
    """L = 64, 1000 QPSK codewords, 40 antennas, and 50 users from −15 to 0 dB a symbol. Only their mean is assumed."""
    random = torch.Generator().manual_seed(0)
    scenario = ura.Scenario([[0.28 * 64]], 0.05, 1000, 64, 40, 1.0)
    codebook, sent = ura.QPSKCodebook(scenario), torch.rand(slots, 1000, generator=random).argsort(1)[:, :50]
    gains = 64 * 10 ** (-1.5 * torch.rand(slots, 50, 1, generator=random))
    x, noise = (torch.randn(slots, rows, 40, dtype=torch.complex64, generator=random) for rows in (50, 64))
    return scenario, codebook, codebook.matrix.T[sent].mT @ (gains.sqrt() * x) + noise, sent


def missed(llr, sent):
    """The share of the users that are not among as many best scores."""
    return 1 - float((llr.topk(sent.shape[1]).indices[:, :, None] == sent[:, None]).any(1).double().mean())


def against(other, scenario, codebook, y):
    """The pursuit's time for a slot in ms, and over the other detector's."""
    with warnings.catch_warnings(action="ignore", category=ura.TorchuraWarning):  # the other's model is wrong here
        times = race(
            ours=partial(ura.MatchingPursuit(scenario, codebook), y), other=partial(other(scenario, codebook), y)
        )
    return f"{1e3 * times['ours'] / len(y):.1f} ms, {times['ours'] / times['other']:.2f} × {other.__name__}"


@torch.no_grad()
def run():
    cell, rng = ura.PRACHCell(**FORMAT_0), np.random.default_rng(0)
    iq = np.stack([crowd(cell, rng, 1, (20, 20), 200)[0] for _ in range(SLOTS)]).astype(np.complex64)
    y = cell.waveform.demodulate(iq)
    one_path = cell.scenario.replace(delays=ura.Delays(latest=9.5e-6, subcarrier_spacing=1250, frequency_spread=200))
    for name, scenario in {"one path, ±200 Hz": one_path, "a cell's defaults": cell.scenario}.items():
        show(
            f"Pursuit, format 0, one user, {name}", against(ura.Correlator, scenario, cell.codebook, y), "at most 50 ×"
        )

    scenario, codebook, y, sent = unknown_powers(400)
    show("Pursuit, 50 users of unknown power", against(ura.EP, scenario, codebook, y[:SLOTS]))
    share = missed(ura.MatchingPursuit(scenario, codebook)(y).llr, sent)
    show("Pursuit, the same, among the 50 best scores", f"{share:.2%} missed in {len(y)} slots", "at most 1.8%")


if __name__ == "__main__":
    run()
