# %% [markdown]
# # Learned pilots, and a broken recording
#
# ## Pilots that are learned
#
# On a short code, random pilots overlap more than they need to. With `trainable=True` the codebook is a parameter of
# the detector, and the gradient reaches it through both the transmitter and the receiver.

# %%
import tempfile

import pandas as pd
import torch

import torchura as ura
from torchura.training import TrainingOptions, train

scenario = ura.scenarios.wyner(snr_db=3, length=31, codewords=48)
detector = ura.AMP(scenario, ura.GaussianCodebook(scenario, trainable=True), iterations=8)


def measured():
    slots = ura.SlotDataset(scenario, detector.codebook, size=1024)
    return ura.evaluate(detector, slots, decision="map", theory=False)


before = measured()
options = TrainingOptions(steps=100, batch_size=32, codebook_learning_rate=0.02, validate_every=100)
with tempfile.TemporaryDirectory() as folder:
    train(detector, folder, options)
after = measured()
after.untrained = before
after.figures()["tradeoff"]

# %% [markdown]
# Both curves come from the same detector, users and noise. Only the pilots differ.
#
# ## A recording that does not fit the model
#
# Real signals come in the converter's units, and hardware fails. Here we spoil some simulated slots: one antenna is
# dead, and the scale is 60 dB off.

# %%
scenario = ura.scenarios.wyner(snr_db=6, length=128, codewords=128, antennas=4)
codebook = ura.GaussianCodebook(scenario)
y, _, active = ura.SlotDataset(scenario, codebook).batch(range(32))

dead_antenna = y * (torch.arange(8) != 3)
recording = 1000 * dead_antenna


def outcome(assumed, signal):
    estimate = ura.AMP(assumed, codebook)(signal)
    found = estimate.active(assumed)
    counts = {"missed": active & ~found, "false alarms": found & ~active, "slots flagged": estimate.mismatched}
    return {name: int(each.sum()) for name, each in counts.items()}


# %% [markdown]
# The detector copes with the dead antenna by itself. It cannot mend the wrong scale, so it sets `estimate.mismatched`
# and says what is likely wrong.

# %%
results = {
    "intact": outcome(scenario, y),
    "a dead antenna": outcome(scenario, dead_antenna),
    "and a wrong scale": outcome(scenario, recording),
}

# %% [markdown]
# `estimate_statistics` finds the scale, the noise and the activity from the recording alone.

# %%
fitted = ura.estimate_statistics(scenario, codebook, recording)
results["with estimated statistics"] = outcome(fitted, recording)
pd.DataFrame(results).T
