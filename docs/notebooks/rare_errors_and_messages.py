# %% [markdown]
# # Rare errors and long messages
#
# ## Errors too rare to count
#
# At high SNR a run of a few hundred slots meets no error, and all that it can give is an upper bound.

# %%
import pandas as pd
from matplotlib import pyplot as plt

import torchura as ura

scenario = ura.scenarios.wyner(snr_db=12, length=128, codewords=128)
detector = ura.AMP(scenario, ura.GaussianCodebook(scenario, unit_norm=True))
slots = ura.SlotDataset(scenario, detector.codebook, size=512)
counted = ura.evaluate(detector, slots, decision="map")

# %% [markdown]
# With `rare=True`, the slots are drawn so that errors are common: some users are in deep fades, for example. Each slot
# is then weighed by how much less likely it really is. This is importance sampling, and it works for any detector.

# %%
weighed = ura.evaluate(detector, slots, decision="map", rare=True)
for name, report in (("counted", counted), ("rare=True", weighed)):
    md = report.metrics["md"]
    print(f"{name}: MD {md.empirical:.1e}, from {md.low:.1e} to {md.high:.1e}; state evolution {md.predicted:.1e}")

# %% [markdown]
# ## From bits to bits
#
# One codeword carries only a few bits, so a longer message is cut into sections, one for each slot of a frame. Each
# section also holds parity checks on the earlier ones. The receiver detects codewords in every slot, and the checks
# tell it which of them belong together.

# %%
code = ura.TreeCode(section_bits=8, parity=[0, 4, 4, 4, 4, 4, 8, 8])
cell = ura.Scenario(gains=[[1.0]], activity=0.05, codewords=2**8, length=32, antennas=16, noise_var=1.0)
codebook = ura.GaussianCodebook(cell, unit_norm=True)


def link(ebn0_db, users=12):
    """A decoder and its test frames."""
    network = ura.frame_scenario(cell, code, users=users, ebn0_db=ebn0_db)
    decoder = ura.MessageDecoder(ura.AMP(network, codebook), code)
    return decoder, ura.FrameDataset(network, codebook, code, size=24, users=users)


decoder, frames = link(ebn0_db=3)
y, bits, location = frames[0]
found = decoder(y)
right = sum(message in bits.tolist() for message in found.bits.tolist())
print(f"{len(bits)} users sent {code.bits} bits each. The decoder lists {len(found.bits)} messages; {right} are right.")

# %% [markdown]
# The field's measure is the share of messages lost, or per-user probability of error (PUPE), against the energy for
# each bit.

# %%
ebn0_db = [-5, -4, -3, -2, -1]
pupe = pd.DataFrame(vars(ura.evaluate(*link(each)).metrics["pupe"]) for each in ebn0_db)

_, axes = plt.subplots(figsize=(5, 3), layout="constrained")
axes.plot(ebn0_db, pupe.empirical, "o-")
axes.fill_between(ebn0_db, pupe.low, pupe.high, alpha=0.2, label="95% interval")
axes.set(xlabel="$E_b/N_0$ (dB)", ylabel="PUPE", yscale="log")
axes.legend()
plt.show()
