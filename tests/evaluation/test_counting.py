"""Figures beyond MD, FA and MSE; batches, devices and processes."""

import os
import subprocess
import sys

import pytest
import torch

import torchura as ura
from tests.helpers import ROOT, small
from torchura.evaluation.batches import batch_size_for

SCENARIO = small(noise_var=0.2)
DETECTOR = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 5)
SLOTS = ura.SlotDataset(SCENARIO, DETECTOR.codebook, 40)
PLAIN = {"decision": "map", "theory": False}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def test_metrics_of_the_user():
    metrics = {
        "mean score": lambda estimate, slot: estimate.llr.mean(-1),
        "score of the sent": lambda estimate, slot: ((estimate.llr * slot.active).sum(-1), slot.active.sum(-1)),
    }
    measured = ura.evaluate(DETECTOR, SLOTS, metrics=metrics, batch_size=7, **PLAIN).metrics
    y, _, active = SLOTS.batch(range(40))
    llr = DETECTOR(y).llr
    for name, value in zip(metrics, (llr.mean(), llr[active].mean()), strict=True):
        assert measured[name].low < measured[name].empirical < measured[name].high
        assert measured[name].empirical == pytest.approx(value.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"md": lambda estimate, slot: slot.active.sum(-1)}, "another name"),
        ({"mine": lambda estimate, slot: estimate.llr.mean()}, "each slot"),
        ({"mine": lambda estimate, slot: estimate.llr.mean(-1) * torch.nan}, "NaN"),
        ([len], "map names"),
    ],
)
def test_bad_metrics_are_named(metrics, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.evaluate(DETECTOR, SLOTS, metrics=metrics, **PLAIN)


def test_a_detector_of_the_user_is_calibrated_and_keeps_its_mode():
    class Energy(ura.Detector):
        score_is_llr = False

        def forward(self, y):
            assert not self.training
            r = self.codebook.adjoint(y)
            return ura.Estimate(0 * r, r.abs().square().sum(-1))

    detector = Energy(SCENARIO, SLOTS.codebook)
    report = ura.evaluate(detector, SLOTS, decision={"fa_per_occasion": 2})
    assert (report.theory["method"], detector.training) == ("baseline", True)
    occasion = report.metrics["fa_per_occasion"]
    assert occasion.empirical == pytest.approx(report.counts["false_alarms"] / 40)
    assert occasion.low < 2 < occasion.high
    assert occasion.baseline == pytest.approx(2)
    with pytest.raises(ura.TorchuraError, match="not an LLR"):
        ura.evaluate(detector, SLOTS, decision="map")


def test_timing_position_and_count_equal_a_direct_count():
    channel = ura.Fading(spread=True, collisions=True)
    scenario = ura.scenarios.hexagonal(
        0, activity=0.1, codewords=2, length=64, antennas=1, channel=channel, delays=ura.Delays(latest=2)
    )
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 6)
    detector = ura.AMP(scenario, slots.codebook, 3, ura.MatchedDenoiser(scenario, components=32))
    report = ura.evaluate(detector, slots, batch_size=4, **PLAIN)
    (y, _, active), true = slots.batch(range(6)), slots.draw(range(6)).users
    estimate = detector(y)
    told, found = detector.users(estimate), estimate.active(scenario)[active]
    expected = {
        "timing_error": (told.delay[active] - true.delay)[found].square().mean().sqrt(),
        "position_error": (told.position[active] - true.position)[found].square().sum(-1).mean().sqrt(),
        "count_error": (told.count[active] != true.count).float().mean(),
    }
    for name, value in expected.items():
        assert report.metrics[name].empirical == pytest.approx(value.item(), rel=1e-3), name
    assert report.positions["true"] == true.position[found].tolist()
    assert "positions" in report.figures()


def test_a_flat_detector_is_charged_for_the_taps_that_it_lacks():
    late = SCENARIO.replace(noise_var=1e-3, delays=ura.Delays(paths=[0, 3]))
    flat, slots = ura.AMP(late.replace(delays=None), SLOTS.codebook, 2), ura.SlotDataset(late, SLOTS.codebook, 4)
    report = ura.evaluate(flat, slots, decision="map")
    y, x, _ = slots.batch(range(4))
    error = (torch.nn.functional.pad(flat(y).x, (0, 6)) - x).abs().square().sum()
    assert report.metrics["nmse"].empirical == pytest.approx((error / x.abs().square().sum()).item(), rel=1e-4)
    assert report.curves["mse_by_iteration"][-1].empirical == pytest.approx(report.metrics["mse"].empirical, rel=1e-4)
    assert "other delays" in report.theory["explanation"]


def test_rescued_slots_are_counted():
    scenario = ura.scenarios.wyner(6, length=64, codewords=128)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 15)
    slots = ura.SlotDataset(scenario, detector.codebook, 64)
    report = ura.evaluate(detector, slots, **PLAIN)
    assert report.counts["rescued"] == detector(slots.batch(range(64)).y).rescued.sum() > 0
    assert "needed damping" in str(report)


def test_a_large_batch_stops_where_a_small_one_does():
    slots = ura.SlotDataset(SCENARIO, SLOTS.codebook, 1000)
    large, small_ = (ura.evaluate(DETECTOR, slots, target_errors=30, batch_size=size, **PLAIN) for size in (None, 32))
    assert large.counts == small_.counts
    assert large.counts["slots"] < batch_size_for(DETECTOR)


@needs_gpu
def test_a_gpu_counts_the_same_and_gives_the_detector_back():
    other = ura.VAMP(SCENARIO, SLOTS.codebook, 2)
    on_cpu, on_gpu = (
        ura.evaluate(DETECTOR, SLOTS, device=name, cluster_size=2, batch_size=7) for name in ("cpu", "cuda")
    )
    for name, metric in on_cpu.metrics.items():
        assert on_gpu.metrics[name].empirical == pytest.approx(metric.empirical, rel=0.02), name
    assert other(SLOTS[0].y).x.device.type == "cpu"


@needs_gpu
def test_a_gpu_warns_of_divergence():
    scenario = ura.scenarios.wyner(length=32, codewords=24)
    slots = ura.SlotDataset(scenario, ura.DenseCodebook(ura.GaussianCodebook(scenario).matrix + 0.3), 4)
    with pytest.warns(ura.TorchuraWarning, match="diverged"):
        ura.evaluate(ura.AMP(scenario, slots.codebook), slots, device="cuda", **PLAIN)


TWO_PROCESSES = """
import os, signal, sys, torch.distributed as dist, torchura as ura
from tests.helpers import small

rank = int(sys.argv[1])
dist.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
detector = ura.AMP(small(), ura.GaussianCodebook(small()), 2)
for trouble in (lambda: os.kill(os.getpid(), signal.SIGINT), lambda: 1 / 0):
    calls = []

    def metric(estimate, slot):
        calls.append(None)
        if rank == 1 and len(calls) == 3:
            trouble()
        return slot.active.sum(-1)

    slots = ura.SlotDataset(small(), detector.codebook, 10**6)
    try:
        ura.evaluate(detector, slots, decision="map", theory=False, batch_size=2, metrics={"users": metric})
    except ura.Interrupted as interruption:
        print(interruption.report.counts["slots"])
    except Exception as error:
        print(error)
"""


def test_an_interrupt_or_an_error_in_one_process_stops_both(tmp_path):
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    commands = [[sys.executable, "-c", TWO_PROCESSES, rank, (tmp_path / "meeting").as_uri()] for rank in "01"]
    ranks = [subprocess.Popen(each, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True) for each in commands]
    try:
        first, second = (each.communicate(timeout=200)[0].splitlines() for each in ranks)
    finally:
        for each in ranks:
            each.kill()
    assert first == ["12", "process 1 failed: division by zero"]
    assert second == ["12", "division by zero"]
