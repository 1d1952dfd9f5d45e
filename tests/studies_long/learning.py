"""The figures of docs/training.md: what training gains, on the network it saw and on others, and what it costs.

python -m tests.studies_long.learning [PART ...]     # parts: configs, transfer, ranges, ep, speed; all by default

Models are kept under runs/learning, so each is trained once. Times are CPU seconds; use one thread to compare them.
"""

import argparse
import math
import time
from pathlib import Path

import torch

import torchura as ura
from tests.helpers import ROOT
from torchura._core.random import generator
from torchura.system.channels.moments import mean_gains
from torchura.training import TrainingOptions, train

OUT = Path("runs/learning")
SLOTS = 256
TILE_SIDE = 80.0  # metres: about the area that `spread` has for each of its locations
EP_ITERATIONS = 10
SHARED, AT_ONE_SNR = "spread_shared", "training.vary=null"


def trained(config, *overrides):
    """The config's detector, trained."""
    folder = OUT / "-".join([config, *overrides]).translate(str.maketrans("", "", " {}[]:"))
    if not (folder / "model.pt").exists():
        experiment = ura.Experiment(ROOT / "configs" / f"{config}.yaml", overrides)
        start = time.process_time()
        train(experiment.detector, folder, TrainingOptions(**experiment.config["training"]), resume=False)
        print(f"trained {config} {' '.join(overrides)} in {time.process_time() - start:.0f} s", flush=True)
        ura.save(experiment.detector, folder / "model.pt")
    return ura.load(folder / "model.pt")


def show(name, detector, slots=SLOTS):
    """Print the NMSE and the errors at the common threshold where MD = FA."""
    test = ura.SlotDataset(detector.scenario, detector.codebook, slots)
    metrics = ura.evaluate(detector, test, decision="map", theory=False).metrics
    nmse_db = 10 * math.log10(metrics["nmse"].empirical)
    print(f"{name:60} {nmse_db:7.2f} dB {metrics['equal_error'].empirical:7.2%}", flush=True)


def square_tiles(side, radio_units):
    """side × side square tiles on a torus, with radio units at random, and the users and noise of `spread`."""
    corners = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]])
    tiles = TILE_SIDE * (torch.cartesian_prod(torch.arange(side), torch.arange(side))[:, None] + corners)
    width, like = TILE_SIDE * side, ura.scenarios.spread()
    scenario = ura.Scenario.from_positions(
        tiles.mean(1),
        width * torch.rand(radio_units, 2, generator=torch.Generator().manual_seed(0)),
        activity=0.12,
        codewords=64,
        length=like.length,
        antennas=like.antennas,
        noise_var=like.noise_var,
        torus=(width, width),
        tiles=tiles,
        channel=like.channel,
    )
    return scenario.replace(gains=mean_gains(scenario))


def genie_nmse_db(scenario, codebook, slots):
    """The linear MMSE estimate of a receiver that knows who is active, and each user's true gains.

    The simulator does not keep those gains, so the slots are drawn here, from the same law.
    """
    rng, s = generator(0, "test"), codebook.matrix.cdouble()
    error = energy = 0.0
    for _ in range(slots):
        active = torch.from_numpy(rng.random(scenario.total_codewords)) < scenario.activity[scenario.row_location]
        gains = scenario.geometry.gains(scenario.geometry.scatter(scenario.row_location[active], rng))
        gains = gains * 10 ** (scenario.channel.shadowing_db * torch.from_numpy(rng.standard_normal(gains.shape)) / 10)
        precision = s[:, active].mH @ s[:, active] / scenario.noise_var + (1 / gains.mT).diag_embed()
        error += float(torch.linalg.inv(precision).diagonal(dim1=1, dim2=2).real.sum())
        energy += float(gains.sum())
    return 10 * math.log10(error / energy)


def configs():
    show("Bayes AMP, mean gains", trained(SHARED).untrained(), 1024)
    for config in (SHARED, "spread_neural", "spread_mixture", "spread"):
        show(config, trained(config), 1024)
    show("lamp, untrained", trained("lamp").untrained(), 4096)
    show("lamp", trained("lamp"), 4096)


def transfer():
    networks = {
        "spread at -15 dB": ura.scenarios.spread(-15),
        "spread at -5 dB": ura.scenarios.spread(-5),
        "spread with L = 64 and 32 codewords": ura.scenarios.spread(length=64, codewords=32),
        "9 square tiles, 20 radio units": square_tiles(3, 20),
        "25 square tiles, 16 radio units": square_tiles(5, 16),
        "16 square tiles, 8 radio units": square_tiles(4, 8),
    }
    for name, scenario in networks.items():
        moved = ura.transfer(trained(SHARED), scenario)
        show(f"{name}: Bayes", moved.untrained())
        show(f"{name}: transferred", moved)
        show(f"{name}: transferred, trained at -10 dB", ura.transfer(trained(SHARED, AT_ONE_SNR), scenario))


def ranges():
    over_range = trained(SHARED, "training.vary={snr_rx_db: [-15, -5]}")
    for snr_db in (-15, -5):
        show(f"{snr_db} dB: trained over the range", ura.transfer(over_range, ura.scenarios.spread(snr_db)))
        show(f"{snr_db} dB: trained there", trained(SHARED, AT_ONE_SNR, f"scenario.snr_rx_db={snr_db}"))


def ep():
    amp = trained(SHARED)
    show("EP, mean gains", ura.EP(amp.scenario, amp.codebook, EP_ITERATIONS))
    show("EP with the shared denoiser", ura.EP(amp.scenario, amp.codebook, EP_ITERATIONS, amp.denoiser))
    show("AMP with the shared denoiser", amp)
    print(f"genie, true gains: {genie_nmse_db(amp.scenario, amp.codebook, SLOTS):.2f} dB")


@torch.no_grad()
def speed():
    shared = trained(SHARED)
    detectors = {"Bayes": shared.untrained(), "shared": shared}
    y, times = ura.SlotDataset(shared.scenario, shared.codebook).batch(range(16)).y, {name: [] for name in detectors}
    for _ in range(15):
        for name, detector in detectors.items():
            start = time.process_time()
            detector(y)
            times[name].append(time.process_time() - start)
    print({name: f"{1e3 * min(each) / len(y):.1f} ms a slot" for name, each in times.items()})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (configs, transfer, ranges, ep, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
