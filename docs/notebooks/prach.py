# %% [markdown]
# # The PRACH beside a correlator
#
# In LTE and 5G, a user asks for access by sending one of 64 preambles on the physical random-access channel (PRACH).
# The usual receiver correlates the signal with each preamble and looks for a peak. This notebook shows two cases in
# which that fails: a carrier error, and a crowd.
#
# ## From IQ samples, with a carrier error
#
# Two users send format 0. Preamble 32 is 20 dB above the noise and 200 Hz off, and preamble 5 is 10 dB below the noise.

# %%
import torch
from matplotlib import pyplot as plt

import torchura as ura

cell = ura.PRACHCell(sample_rate=1.92e6, carrier_prbs=6, offset_prbs=0, root_index=0, zero_correlation_config=1)
strong, weak = (839**0.5 * cell.waveform.modulate(cell.codebook.matrix[:, [index]]) for index in (32, 5))
time = torch.arange(len(strong))[:, None] / cell.sample_rate
noise = torch.randn(strong.shape, dtype=strong.dtype, generator=torch.Generator().manual_seed(0))
iq = 10 * strong * torch.exp(2j * torch.pi * 200 * time) + 0.316 * weak + noise
cell.detect(iq)

# %% [markdown]
# The carrier error moves part of preamble 32 into its neighbours' windows, where a correlator takes it for other users.
# Several of those peaks are higher than the weak user's.

# %%
correlation = (cell.codebook.adjoint(cell.waveform.demodulate(iq)).abs() ** 2)[:, 0] / iq.var()

_, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.semilogy(correlation, ".", color="grey", label="idle")
axes.semilogy([5, 32], correlation[[5, 32]], "o", label="sent")
axes.set(xlabel="Preamble", ylabel="Correlation at zero delay")
axes.legend()
plt.show()

# %% [markdown]
# ## A crowded occasion
#
# Now about ten users send preambles of 139 subcarriers. Each has shadowing, the twelve paths of the TDLC300 profile,
# and a timing offset of up to 10 samples.

# %%
scenario = ura.scenarios.prach(snr_db=0)
codebook = ura.PRACHCodebook(scenario, root_index=0, shift=23)
amp, correlator = ura.AMP(scenario, codebook), ura.Correlator(scenario, codebook)
scenario

# %% [markdown]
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
# For a fair comparison, both detectors get the threshold at which one idle preamble in a hundred raises a false
# alarm. It is found on separate calibration slots.

# %%
rows = ura.sweep(
    amp,
    "scenario.snr_db",
    [-10, -5, 0],
    detectors={"AMP": amp, "Correlator": correlator},
    overrides=["evaluation={slots: 64, calibration_slots: 64, decision: {fa: 1e-2}, theory: false}"],
)
figures = rows.figures()
figures["md"]

# %% [markdown]
# More power does not help the correlator, since it raises the interference as much as the signal. The timing offsets
# of the users that were found are also more exact with AMP.

# %%
figures["timing_error"]
