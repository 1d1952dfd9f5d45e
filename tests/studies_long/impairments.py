"""`make impairments`: AMP, VAMP and EP with default settings on signals that break the scenario's assumptions."""

import warnings

import torch

import torchura as ura
from tests.detectors import impairments
from tests.helpers import batch, nmse_db

SLOTS = 512
ROWS = {
    "None": impairments.scaled(1),
    "`noise_var` 20 dB too low": impairments.wrong_noise(-20),
    "20 dB too high": impairments.wrong_noise(20),
    "One antenna 20 dB noisier": impairments.noisy_antenna,
    "Two symbols jammed, with the energy of the slot": impairments.jammed,
    "One of two radio units dead": impairments.dead_unit,
    "1-bit converters": impairments.one_bit,
    "A tone as strong as the signal": impairments.tone,
}


@torch.no_grad()
def main():
    warnings.filterwarnings("ignore", category=ura.TorchuraWarning)
    scenario = ura.scenarios.wyner(3, length=64, codewords=64, activity=0.08, antennas=4)
    codebook = ura.GaussianCodebook(scenario)
    clean, x, active = batch(scenario, codebook, SLOTS)
    print("| Condition | `AMP` | `VAMP` | `EP` | Mismatched |\n| --- | --- | --- | --- | --- |")
    for name, impair in ROWS.items():
        assumed, y = impair(scenario, clean)
        cells, flagged = [], []
        for kind in (ura.AMP, ura.VAMP, ura.EP):
            estimate = kind(assumed, codebook)(y)
            wrong = 100 * (estimate.active(assumed) != active).float()
            cells.append(f"{wrong[active].mean():.1f}, {wrong[~active].mean():.1f}, {nmse_db(estimate.x, x):.1f}")
            flagged.append(estimate.mismatched.float().mean())
        print(f"| {name} | {' | '.join(cells)} | {sum(flagged) / 3:.1%} |".replace(", -", ", −"), flush=True)


if __name__ == "__main__":
    main()
