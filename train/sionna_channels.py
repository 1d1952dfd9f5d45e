"""Decode users whose channels come from Sionna's 3GPP urban-microcell model.

    pip install sionna-no-rt
    python train/sionna_channels.py

Sionna draws a bank of channel vectors, with path loss and shadowing. A mixture is fitted to one half of the bank
and tested on the other, beside the Bayes detector that assumes the mean gains.
"""

import math

import torch

# Importing Sionna reseeds torch's global generator. Nothing in torchura draws from it.
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMi

import torchura as ura

CARRIER = 3.5e9
ANTENNAS = 4
RADIO_UNITS = torch.tensor([[-100.0, 0.0, 10.0], [100.0, 0.0, 10.0]])
CENTRES = torch.tensor([[-50.0, 0.0, 1.5], [50.0, 0.0, 1.5]])  # of two square locations
DROPS, USERS = 200, 10  # for each location


def array(columns: int) -> PanelArray:
    return PanelArray(1, columns, "single", "V", antenna_pattern="omni", carrier_frequency=CARRIER)


def channels_around(centre: torch.Tensor) -> torch.Tensor:
    """[DROPS · USERS, F], with antenna m of radio unit b in column b·M + m."""
    model = UMi(CARRIER, "low", ut_array=array(1), bs_array=array(ANTENNAS), direction="uplink")
    users = centre + (torch.rand(DROPS, USERS, 3) - 0.5) * torch.tensor([60.0, 60.0, 0.0])
    units = RADIO_UNITS.repeat(DROPS, 1, 1)
    facing = torch.zeros_like(units)
    facing[:, 1, 0] = math.pi
    indoors = torch.zeros(DROPS, USERS, dtype=torch.bool)
    model.set_topology(users, units, torch.zeros_like(users), facing, torch.zeros_like(users), indoors, los=False)
    # Normalising would erase the gains, which are what tells locations apart.
    h_freq = cir_to_ofdm_channel(torch.zeros(1), *model(1, 1.0), normalize=False)
    # From [drop, unit, antenna, user, user's antenna, symbol, subcarrier].
    return h_freq[:, :, :, :, 0, 0, 0].flatten(1, 2).mT.flatten(0, 1)


def main() -> None:
    config.seed = 0
    fitting, testing = torch.stack([channels_around(centre) for centre in CENTRES]).chunk(2, dim=1)

    sizes = {"activity": 0.05, "codewords": 256, "length": 128, "antennas": ANTENNAS, "noise_var": 1e-11}
    known = ura.Scenario(torch.ones(2, 2), **sizes, channel=ura.ChannelBank(fitting))
    known = known.replace(gains=ura.mean_gains(known))
    codebook = ura.GaussianCodebook(known)
    slots = ura.SlotDataset(known.replace(channel=ura.ChannelBank(testing)), codebook, size=128)

    mixture = ura.GaussianMixture(known, components=16).fit(fitting)
    for name, denoiser in (("Mean gains", None), ("Fitted mixture", mixture)):
        print(name, ura.evaluate(ura.AMP(known, codebook, 10, denoiser), slots), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
