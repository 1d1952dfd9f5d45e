import numpy as np
import pytest
import torch

import torchura as ura
from tests.benchmarks.baseline import NumpyAMP
from tests.helpers import Plain, assert_close, batch, nmse_db, randn, small


@pytest.mark.parametrize(
    "scenario",
    [
        ura.scenarios.wyner(0, length=64, codewords=64),
        ura.Scenario([[1]], 0.1, 128, 64, 4, 0.01),  # MMV-AMP
        ura.Scenario([[1]], 0.1, 128, 64, 1, 0.01),  # scalar AMP
    ],
    ids=repr,
)
def test_amp_equals_a_plain_implementation(scenario):
    codebook = ura.GaussianCodebook(scenario).double()
    y = ura.SlotDataset(scenario, codebook)[0].y
    x, llr = NumpyAMP(scenario, codebook.matrix.numpy(), 8)(y.numpy())
    estimate = ura.AMP(scenario, codebook, 8)(y)
    assert_close(estimate.x, x, rtol=1e-8, atol=1e-12)
    assert_close(estimate.llr, llr, rtol=1e-8, atol=1e-10)


def test_no_slot_of_the_wyner_network_diverges():
    scenario = ura.scenarios.wyner(10)
    codebook = ura.GaussianCodebook(scenario)
    report = ura.evaluate(ura.AMP(scenario, codebook, 20), ura.SlotDataset(scenario, codebook, 200))
    assert report.counts["diverged"] == report.counts["missed"] == 0
    assert report.metrics["mse"].empirical == pytest.approx(report.metrics["mse"].predicted, rel=0.1)


@pytest.mark.parametrize("full", [False, True])
def test_a_derived_onsager_term_gives_the_same_detector(full):
    scenario = small(channel=ura.Fading(correlation=0.6 * full))
    codebook = ura.GaussianCodebook(scenario).double()
    y = batch(scenario, codebook).y
    with torch.inference_mode():
        derived = ura.AMP(scenario, codebook, 5, Plain(scenario))(y)
    assert_close(derived.llr, ura.AMP(scenario, codebook, 5)(y).llr, rtol=1e-8, atol=1e-9)


def test_a_noise_schedule_is_followed():
    schedule = ura.predict(small(), 4).effective_noise
    detector = ura.AMP(small(), ura.GaussianCodebook(small()), 4, noise_schedule=schedule)
    history = detector(batch(small(), detector.codebook).y, history=True).history
    assert_close(torch.stack([layer.effective_noise[0, ::2] for layer in history]), schedule, rtol=1e-6)
    assert ura.theory.forecast(detector).method == "exact"


def test_a_diverged_slot_keeps_its_best_iterate_and_warns_once():
    scenario = ura.scenarios.wyner(length=128, codewords=256, activity=0.05)
    codebook = ura.DenseCodebook(ura.GaussianCodebook(scenario).matrix + 0.05)
    detector, (y, x, _) = ura.AMP(scenario, codebook, 40), batch(scenario, codebook)
    y[2] = 0
    with pytest.warns(ura.TorchuraWarning, match="diverged.*VAMP"):
        estimate = detector(y)
    assert estimate.diverged.tolist() == [True, True, False]
    assert estimate.x.isfinite().all()
    assert_close(estimate.x[0], detector(y[0], iterations=int(estimate.iterations[0])).x, rtol=0, atol=1e-4)
    assert nmse_db(estimate.x, x) <= nmse_db(detector(y, iterations=1).x, x)
    assert ura.evaluate(detector, ura.SlotDataset(scenario, codebook, 4)).counts["diverged"] == 4


def test_thousands_of_locations_with_one_codeword_each():
    gains = 10 ** np.random.default_rng(0).uniform(-1, 0, (2000, 1))
    scenario = ura.Scenario(gains, 0.02, 1, 200, 8, 0.01)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
    y, _, active = ura.SlotDataset(scenario, detector.codebook)[0]
    assert (detector(y).active(scenario, ura.predict(scenario).threshold) != active).sum() <= 2


def test_messages_name_location_and_codeword():
    scenario = small(noise_var=1e-4)
    codebook, x = ura.GaussianCodebook(scenario), torch.zeros(100, 6, dtype=torch.complex64)
    x[[3, 60, 99], :4] = 1
    y = codebook(x) + 0.01 * randn(64, 6, dtype=torch.complex64)
    messages = ura.AMP(scenario, codebook)(y).messages(scenario)
    assert [message[:2] for message in messages] == [(0, 3), (1, 0), (1, 39)]
    assert_close(messages[0].channel, x[3], rtol=0, atol=0.05)
    assert list(map(len, ura.AMP(scenario, codebook)(torch.stack([y, 0 * y])).messages(scenario))) == [3, 0]


def test_the_filter_tends_to_the_matched_one():
    codebook = ura.GaussianCodebook(small()).double()
    detector, y = ura.AMP(small(), codebook, 4, learn_filter=True).double(), batch(small(), codebook).y
    s = codebook.matrix
    gram = s @ s.mH
    filter_ = s.mH @ (gram + gram.diagonal().mean() * torch.eye(64, dtype=torch.float64)).inverse()
    assert_close(detector(y, iterations=1).r, gram.trace() / (filter_ @ s).trace() * filter_ @ y, rtol=1e-8)
    for layer in detector.layers:
        layer.offsets["ridge"].data.fill_(30)
    assert_close(detector(y).llr, ura.AMP(small(), codebook, 4)(y).llr, rtol=1e-8, atol=1e-8)
