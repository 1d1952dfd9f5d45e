"""Decode users whose channels come from Sionna's 3GPP urban-microcell model.

    pip install sionna-no-rt
    python train/sionna_channels.py

Sionna draws a bank of channel vectors at two arrays, with path loss and shadowing. Two mixtures are fitted to one half
of the bank: one of gains, and one of covariances, which also learns directions. They are tested on the other half,
beside the untrained detectors that know the mean gains or the mean covariance.
"""

import math

import torch

# Importing Sionna reseeds torch's global generator. Nothing in torchura draws from it.
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMi

import torchura as ura

CARRIER = 3.5e9
ANTENNAS = 16
RADIO_UNITS = torch.tensor([[-100.0, 0.0, 10.0], [100.0, 0.0, 10.0]])
CENTRES = torch.tensor([[-50.0, 0.0, 1.5], [50.0, 0.0, 1.5]])  # of two square locations
BATCHES, DROPS, USERS = 16, 50, 10  # for each location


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
    # A few drops at a time, since Sionna holds every ray of every link.
    bank = torch.stack([torch.cat([channels_around(centre) for _ in range(BATCHES)]) for centre in CENTRES])
    fitting, testing = bank.chunk(2, dim=1)

    sizes = {"activity": 0.05, "codewords": 128, "length": 48, "antennas": ANTENNAS, "noise_var": 1e-11}
    known = ura.Scenario(torch.ones(2, 2), **sizes, channel=ura.ChannelBank(fitting))
    known = known.replace(gains=ura.mean_gains(known))
    codebook = ura.GaussianCodebook(known, unit_norm=True)
    slots = ura.SlotDataset(known.replace(channel=ura.ChannelBank(testing)), codebook, size=128)

    mean_covariance = ura.BernoulliGaussian(known, full_covariance=True)
    detectors = {
        "AMP, mean gains": ura.AMP(known, codebook, 12),
        "AMP, mean covariance": ura.AMP(known, codebook, 12, mean_covariance),
        "EP, mean gains": ura.EP(known, codebook),
        "AMP, mixture of gains": ura.AMP(known, codebook, 12, ura.GaussianMixture(known, 16).fit(fitting)),
        "AMP, mixture of covariances": ura.AMP(known, codebook, 12, ura.CovarianceMixture(known, 32, 4).fit(fitting)),
    }
    for name, detector in detectors.items():
        report = ura.evaluate(detector, slots, theory=False, decision="map")
        nmse, errors = (report.metrics[each].empirical for each in ("nmse", "equal_error"))
        print(f"{name:28} NMSE {10 * math.log10(nmse):5.1f} dB  errors at MD = FA {errors:5.1%}")


if __name__ == "__main__":
    main()
