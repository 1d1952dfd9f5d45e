# %% [markdown]
# # The 5G PRACH beside a correlator
#
# In 5G, a user asks for access by sending one of 64 preambles on the physical random-access channel (PRACH). The
# usual receiver correlates the signal with each preamble and looks for a peak. That works while few users send at
# once. This notebook compares it with AMP when about ten do.
#
# ## The occasion
#
# The preambles have 139 subcarriers. Each user has shadowing, the twelve paths of the TDLC300 profile, and a timing
# offset of up to 10 samples.

# %%
import torch
from matplotlib import pyplot as plt

import torchura as ura

scenario = ura.scenarios.prach(snr_db=0)
codebook = ura.PRACHCodebook(scenario, root_index=0, shift=23)
amp, correlator = ura.AMP(scenario, codebook), ura.Correlator(scenario, codebook)
scenario

# %% [markdown]
# ## One occasion
#
# The correlator takes the other users for noise, so a strong user hides a weak one. AMP estimates all users together,
# and subtracts each from what the others see.

# %%
y, x, active = ura.SlotDataset(scenario, codebook)[0]

_, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axes, name, detector in zip(panels, ("Correlator's peak", "AMP's LLR"), (correlator, amp), strict=True):
    score = detector(y).llr
    axes.plot((~active).nonzero(), score[~active], ".", color="grey", label="idle")
    axes.plot(active.nonzero(), score[active], "o", label="sent")
    axes.axhline(detector.default_threshold()[0], color="black", linestyle="--", label="threshold")
    axes.set(xlabel="Preamble", ylabel=name, yscale="symlog" if detector is amp else "log")
panels[0].legend()
plt.show()

# %% [markdown]
# AMP also says when each user's signal arrived, and what its channel is on every subcarrier. Here is the strongest
# user's channel at the first antenna.

# %%
estimate = amp(y)
strongest = estimate.llr.argmax()
print(f"Preamble {strongest} arrived {amp.users(estimate).delay[strongest]:.1f} samples late")

_, axes = plt.subplots(figsize=(7, 3), layout="constrained")
for label, taps, style in (("true", x, "-"), ("estimated", estimate.x, "--")):
    response = ura.frequency_response(scenario, taps[strongest])[:, 0]
    axes.plot(20 * torch.log10(response.abs()), style, label=label)
axes.set(xlabel="Subcarrier", ylabel="Gain (dB)")
axes.legend()
plt.show()

# %% [markdown]
# ## Error rates over the SNR
#
# For a fair comparison, both detectors get the threshold at which one idle preamble in a thousand raises a false
# alarm. It is found on separate calibration slots.

# %%
rows = ura.sweep(
    amp,
    "scenario.snr_db",
    [-10, -5, 0, 5],
    detectors={"AMP": amp, "Correlator": correlator},
    overrides=["evaluation={slots: 256, calibration_slots: 256, decision: {fa: 1e-3}, theory: false}"],
)
figures = rows.figures()
figures["md"]

# %% [markdown]
# More power does not help the correlator, since it raises the interference as much as the signal. The timing offsets
# of the users that were found are also more exact with AMP.

# %%
figures["timing_error"]
