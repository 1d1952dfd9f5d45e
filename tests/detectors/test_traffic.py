"""Detectors, evaluation, theory and training with a model of the traffic; and denoisers that mix rows."""

import numpy as np
import pytest
import torch
from torch import nn

import torchura as ura
from tests.detectors.setups import equal_error
from tests.helpers import Gate, assert_close, batch, nmse_db, randn
from torchura.training import TrainingOptions, train

PLAIN = ura.Scenario([[1.0]], 0.1, 128, length=32, antennas=2, noise_var=0.1)
CODEBOOK = ura.GaussianCodebook(PLAIN, unit_norm=True)
CAUSAL, SMOOTHED = (PLAIN.replace(traffic=ura.Markov(0.85, 6, causal=causal)) for causal in (True, False))
GROUPED = PLAIN.replace(activity=0.2, length=48, traffic=ura.Groups(4))
Y, X, ACTIVE = batch(CAUSAL, CODEBOOK, 24)
KINDS = {ura.AMP: ura.AMPLayer, ura.VAMP: ura.VAMPLayer, ura.EP: ura.EPLayer}
each_kind = pytest.mark.parametrize("kind", KINDS)


class Exact(nn.Module):
    """A law as a user's module."""

    def __init__(self, law):
        super().__init__()
        self.law = law

    def forward(self, llr):
        return self.law.prior(llr, torch.full(llr.shape[-1:], 0.1).logit())


class Previous(nn.Module):
    """A prior that is learned from the slot before."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([-2.2, 0.0]))

    def forward(self, llr):
        before = nn.functional.pad((llr - 2).sigmoid(), (0, 0, 1, 0), value=0.1)[..., :-1, :]
        return self.weights[0] + self.weights[1] * before


@each_kind
def test_the_past_helps_and_the_future_helps_more(kind):
    none, past, both = (equal_error(kind(each, CODEBOOK, 10)(Y).llr, ACTIVE) for each in (PLAIN, CAUSAL, SMOOTHED))
    assert past < 0.75 * none
    assert both < 0.75 * past


@each_kind
def test_layers_a_module_and_the_complex_route_all_give_the_same(kind):
    expected = kind(SMOOTHED, CODEBOOK, 3, damping=0.2)(Y)
    hooked = ura.BernoulliGaussian(PLAIN)
    hooked.register_forward_hook(lambda *_: None)
    for other in (
        ura.Unfolded(SMOOTHED, CODEBOOK, [KINDS[kind](SMOOTHED, CODEBOOK, damping=0.2)] * 3),
        kind(PLAIN, CODEBOOK, 3, damping=0.2, traffic=Exact(SMOOTHED.traffic)),
        kind(PLAIN, CODEBOOK, 3, hooked, damping=0.2, traffic=SMOOTHED.traffic),
    ):
        assert_close(other(Y).llr, expected.llr, rtol=1e-3, atol=1e-3)
        assert_close(other(Y[0]).x, expected.x[0], rtol=1e-3, atol=1e-3)


def test_the_llr_is_calibrated_so_that_the_posterior_decides():
    codebook = ura.GaussianCodebook(GROUPED, unit_norm=True)
    y, _, active = batch(GROUPED, codebook, 64)
    posterior = ura.EP(GROUPED, codebook)(y).posterior(GROUPED)
    assert posterior.view(-1, 4).sum(-1).max() < 1 + 1e-4
    doubtful = (posterior > 0.05) & (posterior < 0.6)
    assert float(active[doubtful].double().mean()) == pytest.approx(float(posterior[doubtful].mean()), abs=0.05)


@pytest.mark.filterwarnings("ignore::torchura.TorchuraWarning")
@pytest.mark.parametrize("options", [{}, {"tolerance": 0.01}, {"traffic": Exact(CAUSAL.traffic)}])
@each_kind
def test_a_causal_answer_depends_on_no_later_slot_and_no_other_sequence(kind, options):
    """The later slots are jammed, so that they are decoded again."""
    detector, y = kind(CAUSAL, CODEBOOK, 8, **options).double(), Y[:3].cdouble()
    jammed = y.clone()
    jammed[1, 3:, ::5] += 30 * randn(3, 7, 2)
    before, after = detector(y), detector(jammed)
    assert after.rescued[1, 3:].any()
    assert_close(after.llr[1, :3], before.llr[1, :3], rtol=1e-6, atol=1e-6)
    assert_close(after.llr[1], detector(jammed[1]).llr, rtol=1e-6, atol=1e-6)
    assert_close(after.llr[1, :3], detector(y[1, :3]).llr, rtol=1e-6, atol=1e-6)


def test_a_callers_prior_is_more_evidence():
    prior = torch.full(ACTIVE.shape, 0.1)
    detector = ura.AMP(CAUSAL, CODEBOOK, 6, damping=0.2)
    assert_close(detector(Y, prior=prior).llr, detector(Y).llr, rtol=1e-3, atol=1e-3)
    prior[:, 0] = ACTIVE[:, 0].float()
    told, plain = detector(Y, prior=prior), detector(Y)
    assert equal_error(told.llr[:, 1], ACTIVE[:, 1]) < equal_error(plain.llr[:, 1], ACTIVE[:, 1])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ura.AMP(SMOOTHED, CODEBOOK)(Y[:, 0]), r"y must be \[..., 6, length, antennas\]"),
        (lambda: ura.AMP(CAUSAL, CODEBOOK)(Y[0, 0]), "sequences of 6"),
        (lambda: ura.AMP(CAUSAL, CODEBOOK, 2, Gate()), "Gate cannot take the prior"),
        (lambda: ura.AMP(PLAIN, CODEBOOK, traffic=nn.Linear(128, 2))(Y), r"Linear must return real log odds"),
        (lambda: ura.AMP(PLAIN, CODEBOOK, traffic=ura.Groups(3)), "groups of 3"),
        (lambda: ura.evaluate(ura.AMP(CAUSAL, CODEBOOK), ura.SlotDataset(CAUSAL, CODEBOOK), rare=True), "has traffic"),
        (
            lambda: ura.evaluate(ura.AMP(CAUSAL, CODEBOOK), ura.SlotDataset(PLAIN, CODEBOOK, 4)),
            "assumes sequences of slots",
        ),
        (lambda: ura.evaluate(ura.AMP(CAUSAL, CODEBOOK), (Y[:, 0][:7], ACTIVE[:, 0][:7])), "no whole sequences of 6"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ura.TorchuraError, match=message):
        attempt()


def test_simulated_and_recorded_sequences_count_alike_and_intervals_rest_on_sequences():
    detector, options = ura.AMP(CAUSAL, CODEBOOK, 6), {"decision": "map", "theory": False}
    declared = detector(Y).active(CAUSAL)
    users = {"users": lambda estimate, slot: slot.active.sum(-1)}
    for slots in (ura.SlotDataset(CAUSAL, CODEBOOK, 24), (Y, X, ACTIVE), (Y.flatten(0, 1), ACTIVE.flatten(0, 1))):
        report = ura.evaluate(detector, slots, batch_size=5, metrics=users, **options)
        assert (report.counts["slots"], report.counts["missed"]) == (144, int((ACTIVE & ~declared).sum()))
    standard_error = float(ACTIVE.sum(-1).double().mean(1).std()) / 24**0.5
    assert report.metrics["users"].high - report.metrics["users"].low > 2 * 2.06 * standard_error


@pytest.mark.parametrize("truth", [CAUSAL, SMOOTHED, GROUPED], ids=lambda each: repr(each.traffic))
def test_the_finite_length_prediction_holds(truth):
    codebook = ura.GaussianCodebook(truth, unit_norm=True)
    detector, slots = ura.AMP(truth, codebook), ura.SlotDataset(truth, codebook, 768 // (truth.sequence or 1))
    metrics = ura.evaluate(detector, slots, decision="map", theory_samples=2**17).metrics
    for name in ("md", "fa", "nmse"):
        assert metrics[name].finite == pytest.approx(metrics[name].empirical, rel=0.35)
    assert ura.predict(truth, samples=2**15).md < ura.predict(truth.replace(traffic=None)).md


@pytest.mark.parametrize("recorded", [False, True])
def test_a_module_is_trained_saved_and_predicted(recorded, tmp_path):
    detector = ura.AMP(PLAIN, CODEBOOK, 4, traffic=Previous())
    before = equal_error(detector(Y).llr, ACTIVE)
    source = {"data": tuple(batch(CAUSAL, CODEBOOK, 40, seed=3))} if recorded else {"scenario": CAUSAL}
    train(detector, tmp_path, TrainingOptions(steps=20, batch_size=2, learning_rate=0.5, validation_slots=2), **source)
    errors = equal_error(detector(Y).llr, ACTIVE)
    assert errors < 0.8 * before
    ura.save(detector, tmp_path / "model.pt")
    loaded = ura.load(tmp_path / "model.pt", allow=[Previous])
    assert loaded(Y).llr.equal(detector(Y).llr)
    assert float(ura.theory.finite_length(loaded, CAUSAL, samples=2**16).md) == pytest.approx(errors, rel=0.35)
    assert ura.transfer(loaded, PLAIN.replace(length=40)).traffic.weights.equal(detector.traffic.weights)


@pytest.mark.parametrize("options", [{"schedule": "decoupled"}, {"vary": {"traffic.stay": (0.7, 0.9)}}, None])
def test_a_denoiser_is_trained_on_sequences_in_every_way(options, tmp_path):
    detector = ura.AMP(CAUSAL, CODEBOOK, 6, ura.BernoulliGaussian(CAUSAL, learnable=True))
    settings = TrainingOptions(steps=2, batch_size=4, validation_slots=24, **options or {})
    metrics = train(detector, tmp_path, settings, **{} if options else {"data": Y, "validation_data": Y})
    name = "val_nmse_db" if options else "val_estimated_nmse_db"
    assert metrics[name] == pytest.approx(nmse_db(detector(Y).x, X), abs=1)


def test_commands_simulate_detect_and_sweep_sequences(cli):
    sizes = ["scenario.length=32", "scenario.codewords=32", "scenario.traffic={stay: 0.8, slots: 3}"]
    assert cli("simulate", "wyner", *sizes, "evaluation.slots=12", "--out", "data").status == 0
    assert cli("detect", "wyner", *sizes, "--input", "data/test.npz", "--out", "found").status == 0
    experiment = ura.Experiment("wyner", sizes)
    expected = experiment.detector(experiment.slots.batch(range(12)).y).llr.flatten(0, 1)
    assert_close(np.load("found/detections.npz")["llr"], expected, rtol=1e-3, atol=1e-2)
    assert (
        cli(
            "evaluate",
            "wyner",
            *sizes,
            "evaluation={slots: 5, theory: false, decision: map}",
            "--input",
            "data/test.npz",
        ).status
        == 0
    )
    assert ura.estimate_statistics(CAUSAL, CODEBOOK, Y[:4], rounds=2).traffic is CAUSAL.traffic
    sweep = [
        "sweep={key: scenario.traffic.stay, values: [0.5, 0.9]}",
        "evaluation={slots: 4, theory: false, decision: map}",
    ]
    assert cli("sweep", "wyner", *sizes, *sweep, "--out", "swept").status == 0


def test_a_file_takes_any_number_of_sequences(tmp_path):
    detector = ura.AMP(PLAIN.replace(traffic=ura.Markov(0.8, 2)), CODEBOOK, 1, damping=0)
    report = ura.export(detector, tmp_path / "amp.pt2", slots=3, quiet=True)
    assert (report.slots, report.file.changed, report.has_gap) == (6, 0, False)


class Neighbours(nn.Module):
    """The Bayes denoiser, but for a share of its neighbours' r and of the evidence on the one before."""

    def __init__(self, share=0.0, weight=0.0):
        super().__init__()
        self.share, self.weight = share, weight

    def forward(self, r, noise_var):
        c = noise_var[..., None, :]
        llr = (r.abs().square() / (c * (1 + c)) - torch.log1p(1 / c)).sum(-1)
        llr = llr - self.weight * (llr.roll(1, -1) - 2).sigmoid()
        return ura.Denoised((llr - 2.2).sigmoid()[..., None] * r / (1 + c) + self.share * r.roll(1, -2), llr)


@pytest.mark.parametrize("probes", [0, 4])
def test_the_onsager_term_leaves_out_what_passes_between_rows(probes):
    r, c = randn(20_000, 2), torch.full([2], 0.3, dtype=torch.float64)
    mixing = Neighbours(share=0.2)
    mixing.mixes_rows, mixing.jacobian_probes = True, probes
    ours, own_rows = (ura.with_jacobian(each, r, c).jacobian.real / len(r) for each in (mixing, Neighbours()))
    assert_close(ours, own_rows, rtol=0, atol=0.01)


def test_a_denoiser_that_starts_to_mix_rows_is_predicted_on_whole_slots_with_a_warning():
    scenario = PLAIN.replace(codewords=1024, length=512, noise_var=0.05)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 4, Neighbours())
    slots = ura.SlotDataset(scenario, detector.codebook, 32)
    detector(slots[0].y)
    detector.denoiser.weight = 6.0
    with pytest.warns(ura.TorchuraWarning, match="Neighbours mixes the rows"):
        ura.theory.forecast(detector, samples=1)
    detector.denoiser.mixes_rows = True
    md = ura.evaluate(detector, slots, decision="map", theory_samples=2**16).metrics["md"]
    assert md.predicted == pytest.approx(md.empirical, rel=0.2)
    assert md.finite == pytest.approx(md.empirical, rel=0.2)
