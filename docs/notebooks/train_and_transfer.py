# %% [markdown]
# # Train a denoiser, and move it to another network
#
# The Bayes denoiser assumes that every user of a location has that location's gains. In the `spread` network they do
# not: users stand anywhere in their tiles, and are shadowed. A learned denoiser can allow for that.
#
# `SharedDenoiser` has no weight that belongs to one location or radio unit, so what it learns here also serves
# other networks.

# %%
import math
import tempfile

import numpy as np
import pandas as pd
import torch

import torchura as ura
from torchura.training import TrainingOptions, train

scenario = ura.scenarios.spread()
codebook = ura.GaussianCodebook(scenario)
detector = ura.AMP(scenario, codebook, iterations=8, denoiser=ura.SharedDenoiser(scenario))

# %% [markdown]
# ## Training
#
# Inside AMP, a denoiser only ever sees the true channels in Gaussian noise. The decoupled schedule trains it on just
# such pairs, which is faster than training through the iterations. `vary` draws a new SNR for every step, so that
# the denoiser meets weaker and stronger links than this network has.

# %%
options = TrainingOptions(
    schedule="decoupled",
    vary={"snr_rx_db": [-15, 0]},
    steps=300,
    batch_size=8,
    learning_rate=0.04,
    detection_weight=2,
    validate_every=300,
    validation_slots=16,
)
with tempfile.TemporaryDirectory() as folder:  # it would hold the checkpoint and the TensorBoard logs
    train(detector, folder, options)

# %% [markdown]
# ## What it gains
#
# `detector.untrained()` is the fair baseline: the same algorithm with the Bayes denoiser for the true mean gains.
# We compare the two on the same test slots, which training has never seen.


# %%
def compared(detector):
    slots = ura.SlotDataset(detector.scenario, detector.codebook, size=128)
    report = ura.evaluate(detector, slots, decision="map", theory=False)
    report.untrained = ura.evaluate(detector.untrained(), slots, decision="map", theory=False)
    return report


at_home = compared(detector)
at_home.figures()["tradeoff"]

# %% [markdown]
# ## Another network
#
# This one has 9 square tiles in place of 16 triangles, 20 radio units at random places in place of 12, and a shorter
# code. `transfer` builds a detector for it with the weights that were just learned.

# %%
corners = 100.0 * np.array([[x, y] for x in range(3) for y in range(3)])
tiles = corners[:, None] + [[0, 0], [100, 0], [100, 100], [0, 100]]
squares = ura.Scenario.from_positions(
    locations=tiles.mean(1),
    radio_units=np.random.default_rng(0).uniform(0, 300, (20, 2)),
    tiles=tiles,
    torus=(300, 300),
    activity=0.12,
    codewords=64,
    length=96,
    antennas=2,
    noise_var=scenario.noise_var,
    channel=ura.Fading(spread=True, shadowing_db=4),
)
squares = squares.replace(gains=ura.mean_gains(squares))

moved = ura.transfer(detector, squares, ura.GaussianCodebook(squares))
abroad = compared(moved)
abroad.figures()["network"]

# %%
pd.DataFrame(
    {
        "network": network,
        "detector": name,
        "NMSE (dB)": round(10 * math.log10(each.metrics["nmse"].empirical), 2),
        "errors (%)": round(100 * each.metrics["equal_error"].empirical, 2),
    }
    for network, report in (("spread", at_home), ("squares", abroad))
    for name, each in (("untrained", report.untrained), ("trained on spread", report))
)

# %% [markdown]
# `ura.save(detector, "model.pt")` keeps the result. On the command line, `--model model.pt` with another config
# transfers it in the same way.
#
# ## Without labels
#
# A real recording has no true channels. But the denoiser's input is the channels in Gaussian noise of a known
# variance, so Stein's risk estimate gives its error from the received signal alone. Here a Bayes denoiser starts
# with one gain for every link, and finds the true gains in 256 recorded slots.

# %%
gains = 10 ** np.random.default_rng(0).uniform(-2, 0, (6, 5))
network = ura.Scenario(gains, activity=0.08, codewords=32, length=64, antennas=2, noise_var=0.005)
pilots = ura.GaussianCodebook(network)
y = ura.SlotDataset(network, pilots, size=256).batch(range(256)).y

guess = network.replace(gains=np.full_like(gains, gains.mean()))
learner = ura.AMP(guess, pilots, iterations=8, denoiser=ura.BernoulliGaussian(guess, learnable=True))
with tempfile.TemporaryDirectory() as folder:
    train(learner, folder, TrainingOptions(steps=150, batch_size=8, learning_rate=0.1, validate_every=150), data=y)

true_db, learned_db = (10 * torch.log10(each.detach()) for each in (network.gains, learner.denoiser.gains))
pd.DataFrame({"true (dB)": true_db[0], "learned (dB)": learned_db[0]}).rename_axis("radio unit").round(1)
