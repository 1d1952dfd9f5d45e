# %% [markdown]
# # From a network to a curve beside its theory
#
# This notebook describes a small cell-free network, decodes one slot, and then measures error rates over the SNR
# beside what the theory predicts.
#
# ## The network
#
# Three locations share two radio units. A `Scenario` holds the gain from each location to each radio unit, the
# share of codewords that are sent in a slot, and the sizes.

# %%
import pandas as pd
from matplotlib import pyplot as plt

import torchura as ura

scenario = ura.Scenario(
    gains=[[1.0, 0.2], [0.5, 0.5], [0.2, 1.0]],
    activity=0.1,
    codewords=128,  # for each location
    length=128,  # symbols in a slot
    antennas=2,  # at each radio unit
    noise_var=0.03,
)
codebook = ura.GaussianCodebook(scenario, unit_norm=True)
scenario

# %% [markdown]
# ## One slot
#
# The radio units receive `y`, with a row for each symbol and a column for each antenna. The detector turns that
# into a log-likelihood ratio (LLR) and a channel estimate for every codeword. A codeword is declared active if its
# LLR is above a threshold.

# %%
slots = ura.SlotDataset(scenario, codebook, size=512)
y, x, active = slots[0]

detector = ura.AMP(scenario, codebook, iterations=15)
estimate = detector(y)
print(f"{active.sum()} codewords were sent, and {len(estimate.messages(scenario))} were detected")

_, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot((~active).nonzero(), estimate.llr[~active], ".", color="grey", label="idle")
axes.plot(active.nonzero(), estimate.llr[active], "o", label="sent")
axes.axhline(detector.default_threshold()[0], color="black", linestyle="--", label="threshold")
axes.set(xlabel="Codeword", ylabel="LLR")
axes.legend(ncols=3)
plt.show()

# %% [markdown]
# ## Many slots
#
# `evaluate` decodes all the slots and counts the errors. By default it sets the thresholds so that missed detections
# and false alarms are equally likely. Beside each measurement stand its 95% interval and two predictions. State
# evolution is the limit of very long slots. The finite-length prediction allows for this slot having only 128 symbols.

# %%
report = ura.evaluate(detector, slots)
report

# %% [markdown]
# Another threshold trades one kind of error for the other.

# %%
report.figures()["tradeoff"]

# %% [markdown]
# ## A curve over the noise level
#
# `sweep` repeats the evaluation while one setting changes. Here it compares AMP with separated AMP, in which the
# radio units decode alone and only add their LLRs at the end. Both see the same slots.

# %%
rows = ura.sweep(
    detector,
    "scenario.noise_var",
    [0.01, 0.02, 0.04, 0.08],
    detectors={"AMP": detector, "Separated AMP": ura.SeparatedAMP(scenario, codebook, iterations=15)},
    overrides=["evaluation.slots=512"],
)
pd.DataFrame(rows)[["detector", "scenario.noise_var", "md_empirical", "md_finite", "md_predicted"]]

# %%
rows.figures()["md"]

# %% [markdown]
# The figure is an ordinary matplotlib figure, so `rows.figures()["md"].savefig("md.pdf")` makes it ready for a paper.
