"""The figures of docs/training.md and docs/learned-pilots.md: what training gains, and what it costs.

python -m tests.studies_long.learning [PART ...]

The parts are configs, transfer, ranges, ep, speed, pilots, unlabelled and faults; all by default.

Models are kept under runs/learning, so each is trained once. Times are CPU seconds; use one thread to compare them.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import torch

import torchura as ura
from tests.helpers import ROOT
from torchura._core.random import generator
from torchura.system.channels.moments import mean_gains
from torchura.training import TrainingOptions, train
from torchura.training.objectives.stein import estimated_error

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


def pilots():
    learned = trained("learned_pilots")
    scenario = learned.scenario
    codebooks = {
        "Gaussian, as drawn": ura.GaussianCodebook(scenario),
        "Gaussian at unit energy: the start": ura.GaussianCodebook(scenario, trainable=True).frozen(),
        "QPSK": ura.QPSKCodebook(scenario),
        "Zadoff-Chu": ura.ZadoffChuCodebook(scenario),
        "learned": learned.codebook.frozen(),
    }
    for name, codebook in codebooks.items():
        detector, test = ura.AMP(scenario, codebook, learned.iterations), ura.SlotDataset(scenario, codebook, 16384)
        metrics = ura.evaluate(detector, test, decision="map", theory=False, fixed_depth=True).metrics
        errors, nmse_db = metrics["equal_error"], 10 * math.log10(metrics["nmse"].empirical)
        print(f"{name:40} {nmse_db:7.2f} dB {errors.empirical:.3%} ({errors.low:.3%} to {errors.high:.3%})", flush=True)


def one_gain(scenario):
    """What is left to assume of a network whose gains are unknown."""
    return scenario.replace(gains=torch.full_like(scenario.gains, scenario.gains.mean()), channel=ura.Fading())


def from_recording(name, detector, truth, options, spoil=lambda y, x: (y, x), *, labels=False):
    """Train on SLOTS recorded slots, and print the true and the estimated error on as many others."""
    recording, test = (
        ura.SlotDataset(truth, detector.codebook, SLOTS, split=split).batch(range(SLOTS)) for split in ("train", "test")
    )
    recording, test = ((*spoil(y, x), active) for y, x, active in (recording, test))

    def measured():
        own = {"estimated_nmse": lambda estimate, slot: estimated_error(detector, slot.y, estimate)}
        metrics = ura.evaluate(detector, test, decision="map", theory=False, metrics=own).metrics
        true, estimated = (10 * math.log10(max(metrics[key].empirical, 1e-9)) for key in ("nmse", "estimated_nmse"))
        return f"{true:6.2f} dB (estimated {estimated:6.2f}) {metrics['equal_error'].empirical:6.2%}"

    before, start = measured(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        train(detector, folder, options, data=recording if labels else recording[0])
    seconds = time.process_time() - start
    print(f"{name:38} {before}  to  {measured()}  in {seconds:.0f} s", flush=True)


def unlabelled():
    truth = ura.scenarios.spread()
    codebook, flat = ura.GaussianCodebook(truth), one_gain(truth)
    for name, assumed, kind, changes in (
        ("mean gains, Y alone", truth, ura.SharedDenoiser, {}),
        ("mean gains, true channels", truth, ura.SharedDenoiser, {"schedule": "decoupled", "batch_size": 8}),
        ("one gain, Y alone", flat, ura.NeuralDenoiser, {"learning_rate": 0.02}),
    ):
        options = TrainingOptions(**{"steps": 400, "batch_size": 4, "learning_rate": 0.04} | changes)
        from_recording(name, ura.AMP(assumed, codebook, 8, kind(assumed)), truth, options, labels="schedule" in changes)


def faults():
    """A learnable Bayes denoiser on a Rayleigh network, from one gain for all links, beside the true gains."""
    gains = 10 ** (-2 * torch.rand(6, 5, generator=torch.Generator().manual_seed(0)))
    network = ura.Scenario(gains, activity=0.08, codewords=32, length=64, antennas=2, noise_var=0.005)
    tapped = network.replace(length=128, delays=ura.Delays(paths=[0, 2], powers=[1, 0.5]))
    alive = torch.arange(network.total_antennas) != 3
    options = TrainingOptions(steps=150, batch_size=8, learning_rate=0.1, validate_every=150)
    for name, kind, truth, spoil in (
        ("AMP", ura.AMP, network, lambda y, x: (y, x)),
        ("VAMP", ura.VAMP, network, lambda y, x: (y, x)),
        ("EP", ura.EP, network, lambda y, x: (y, x)),
        ("AMP, a dead port", ura.AMP, network, lambda y, x: (y * alive, x * alive)),
        ("VAMP, a dead port", ura.VAMP, network, lambda y, x: (y * alive, x * alive)),
        ("AMP, 20 dB too strong", ura.AMP, network, lambda y, x: (10 * y, 10 * x)),
        ("AMP, 60 dB too weak", ura.AMP, network, lambda y, x: (y / 1000, x / 1000)),
        ("AMP, two taps", ura.AMP, tapped, lambda y, x: (y, x)),
    ):
        codebook, flat = ura.GaussianCodebook(truth), one_gain(truth)
        detector = kind(flat, codebook, 8, ura.BernoulliGaussian(flat, learnable=True))
        from_recording(name, detector, truth, options, spoil)
        scale = spoil(*torch.ones(2, truth.total_antennas))[1].max() ** 2
        misfit_db = 10 * (detector.denoiser.gains / (scale * gains)).log10()
        print(f"{'':38} gains off by {misfit_db.square().mean().sqrt():.1f} dB rms")
    for truth in (network, tapped):
        show(f"AMP with the true gains, {truth.taps} taps", ura.AMP(truth, ura.GaussianCodebook(truth), 8))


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
    parts = {part.__name__: part for part in (configs, transfer, ranges, ep, speed, pilots, unlabelled, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
