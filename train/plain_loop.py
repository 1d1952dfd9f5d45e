"""Train a detector in a plain PyTorch loop, without Lightning.

python train/plain_loop.py --out runs/plain
"""

import argparse
from pathlib import Path

import torch

import torchura as ura
from torchura.training import channel_loss, detection_loss

BATCH_SIZE = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/plain"))
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args()

    scenario = ura.scenarios.spread()
    codebook = ura.GaussianCodebook(scenario, seed=0)
    detector = ura.AMP(scenario, codebook, iterations=6, denoiser=ura.GaussianMixture(scenario, components=16))
    optimizer = torch.optim.Adam(detector.parameters(), lr=0.05)

    # One pass over the train split: no slot comes twice, and none is a test slot.
    slots = ura.SlotDataset(scenario, codebook, size=arguments.steps * BATCH_SIZE, seed=0, split="train")
    for step in range(arguments.steps):
        # With trainable=True in the codebook, `transmit` also lets the gradient reach the sender's pilots.
        y, x, active = slots.transmit(range(step * BATCH_SIZE, (step + 1) * BATCH_SIZE))
        estimate = detector(y)
        loss = channel_loss(estimate, x) + detection_loss(estimate, active)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(detector.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()
        if step % 25 == 0:
            print(f"step {step}: loss {loss.item():.3f}")

    ura.save(detector, arguments.out / "model.pt")
    print(ura.evaluate(detector, ura.SlotDataset(scenario, codebook, size=32)))


if __name__ == "__main__":
    main()
