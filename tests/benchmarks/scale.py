"""Time and peak memory as problems grow. Each case runs in a process of its own, so that peaks do not mix."""

import json
import resource
import subprocess
import sys
import time

import torch

import torchura as ura
from tests.benchmarks.timing import show
from torchura.training import channel_loss


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def evaluation(fourier=False, slots=4, **sizes):
    """The same 82 users on average, however many codewords there are."""
    share = 2048 / sizes.get("codewords", 2048)
    scenario = ura.scenarios.hexagonal(activity=[0.003 * share, 0.002 * share] * 8, **sizes)
    codebook = (ura.FourierCodebook if fourier else ura.GaussianCodebook)(scenario)
    detector = (ura.VAMP if fourier else ura.AMP)(scenario, codebook)
    start = time.perf_counter()
    report = ura.evaluate(detector, ura.SlotDataset(scenario, codebook, slots))
    return {"seconds": time.perf_counter() - start, "errors": report.counts["missed"] + report.counts["false_alarms"]}


def training_step(checkpoint):
    scenario = ura.scenarios.spread()
    codebook = ura.GaussianCodebook(scenario)
    detector = ura.AMP(scenario, codebook, 8, ura.GaussianMixture(scenario), learn_scalars=True, checkpoint=checkpoint)
    y, x, _ = next(iter(torch.utils.data.DataLoader(ura.SlotDataset(scenario, codebook, 16), 16)))
    times = []
    for _ in range(7):
        start = time.perf_counter()
        channel_loss(detector(y), x).backward()
        times.append(time.perf_counter() - start)
    return {"seconds": sorted(times)[3]}


def in_own_process(function, **options):
    command = [sys.executable, "-m", __spec__.name, function.__name__, json.dumps(options)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def growth(result, base):
    return f"time × {result['seconds'] / base['seconds']:.1f}, added memory × {result['added'] / base['added']:.1f}"


def run():
    base = in_own_process(evaluation, slots=8)
    show("evaluating dense hexagonal, 8 slots", f"peak {base['peak']:.0f} MB", "< 1500 MB")
    show("  with 10× the codewords", growth(in_own_process(evaluation, slots=8, codewords=20480), base), "linear")
    show("  with 4× the antennas", growth(in_own_process(evaluation, slots=8, antennas=8), base), "linear")
    show("  with 10× the slots", growth(in_own_process(evaluation, slots=80), base), "linear, constant")
    million = in_own_process(evaluation, fourier=True, codewords=65536)
    result = f"{million['seconds'] / 4:.1f} s a slot, peak {million['peak']:.0f} MB, {million['errors']} errors"
    show("Fourier VAMP, 1,048,576 codewords", result, "decodes")
    plain, recomputed = (in_own_process(training_step, checkpoint=flag) for flag in (False, True))
    show("training step on spread, 16 slots", f"{plain['seconds'] * 1e3:.0f} ms, {plain['added']:.0f} MB added")
    show("  with checkpointing", growth(recomputed, plain))


if __name__ == "__main__":
    import torch._dynamo  # checkpointing imports it on first use, which would count as its memory

    before = peak_megabytes()
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(outcome | {"peak": peak_megabytes(), "added": peak_megabytes() - before}))
