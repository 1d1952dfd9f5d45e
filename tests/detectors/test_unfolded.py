"""`Unfolded` is a detector like the others."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchura as ura
from tests.detectors import impairments
from tests.detectors.setups import equal_error
from tests.helpers import assert_close, batch, nmse_db, perturbed, small
from torchura.training import TrainingOptions, channel_loss, detection_loss, train

SCENARIO = small()
CODEBOOK = ura.GaussianCodebook(SCENARIO)
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK, 4)


class Gain(nn.Module):
    """A user's block."""

    def __init__(self, start: float = 1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(start))

    def forward(self, y, state):
        return state.replace(x=self.gain * state.x)


class Forgetful(nn.Module):
    def forward(self, y, state):
        return ura.LayerState(x=state.x)


class Detached(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, y, state):
        return self.layer(y, state.detach())


def mixed(scenario=SCENARIO, codebook=CODEBOOK):
    denoiser = ura.SharedDenoiser(scenario)
    kinds = (ura.AMPLayer, ura.VAMPLayer, ura.EPLayer)
    amp, vamp, ep = (kind(scenario, codebook, denoiser, 0.1, learn_scalars=True) for kind in kinds)
    return perturbed(ura.Unfolded(scenario, codebook, [amp, amp, Gain(), vamp, ep]), 0.02)


def test_it_is_its_modules_one_after_another():
    network, state = mixed(), None
    estimate = network(Y, history=True, truth=X)
    for t, module in enumerate(network.layers):
        state = module(Y, state)
        assert estimate.history[t].x.equal(state.x)
        assert network(Y, iterations=t + 1).llr.equal(state.llr)
        assert_close(estimate.squared_error[t], (state.x - X).abs().square().sum((1, 2)), rtol=1e-5)
    assert estimate.effective_noise.equal(state.effective_noise)
    assert estimate.steps.tolist() == [5] * 4
    assert not (estimate.rescued | estimate.diverged | estimate.mismatched).any()


def test_its_prior_reaches_every_layer_even_past_a_module_that_drops_the_state():
    layer, prior = ura.AMPLayer(SCENARIO, CODEBOOK), torch.where(ACTIVE, 0.7, 0.02)
    estimate = ura.Unfolded(SCENARIO, CODEBOOK, [Forgetful(), layer, Forgetful(), Detached(layer)])(Y, prior=prior)
    expected = layer(Y, ura.LayerState(x=layer(Y, prior=prior).x), prior=prior)
    assert estimate.x.equal(expected.x)
    assert estimate.prior.equal(prior)


@pytest.mark.parametrize("network", [mixed, lambda: ura.AMP(SCENARIO, CODEBOOK, 2), lambda: mixed().untrained()])
def test_an_answer_without_gradients_may_be_edited_and_may_enter_a_graph(network):
    with torch.no_grad():
        estimate = network()(Y, history=True, truth=X)
    tensors = [*estimate[:6], estimate.squared_error, *estimate.history[0][:6], *vars(estimate).values()]
    assert not any(each.is_inference() for each in tensors if isinstance(each, torch.Tensor))


@pytest.mark.parametrize(("layer", "kind"), [(ura.AMPLayer, ura.AMP), (ura.VAMPLayer, ura.VAMP)])
def test_a_stack_of_one_kind_has_that_kinds_state_evolution(layer, kind):
    network = ura.Unfolded(SCENARIO, CODEBOOK, [layer(SCENARIO, CODEBOOK, learn_scalars=True) for _ in range(4)])
    ours, expected = (ura.theory.forecast(each) for each in (network, kind(SCENARIO, CODEBOOK, 4)))
    assert ours.method == "exact"
    assert ours.prediction.effective_noise.equal(expected.prediction.effective_noise)
    network.layers[2].offsets["llr_bias"].data.fill_(1)
    assert "llr_bias" in network.state_evolution(SCENARIO)
    assert "only a stack of AMP layers" in mixed().state_evolution(SCENARIO)


def test_it_is_saved_and_transferred_with_what_it_shares(tmp_path):
    network = mixed()
    ura.save(network, tmp_path / "model.pt")
    loaded = ura.load(tmp_path / "model.pt", allow=[Gain])
    assert loaded(Y).llr.equal(network(Y).llr)
    wider = ura.scenarios.wyner(length=48, codewords=32)
    moved = ura.transfer(network, wider)
    y = batch(wider, moved.codebook).y
    assert_close(moved(y).llr, mixed(wider, moved.codebook)(y).llr, rtol=1e-5, atol=1e-5)
    for twin in (loaded, moved):
        assert twin.layers[0] is twin.layers[1]
        assert len(list(twin.parameters())) == len(list(network.parameters()))


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_another_detectors_layers_bring_their_denoiser(kind, tmp_path):
    detector = perturbed(kind(SCENARIO, CODEBOOK, 3, ura.SharedDenoiser(SCENARIO), learn_scalars=True), 0.02)
    network = ura.Unfolded(SCENARIO, CODEBOOK, [*detector.layers[:2], Detached(detector.layers[2])])
    assert network.denoisers == detector.denoisers
    assert set(network.parameters()) == set(detector.parameters())
    ura.save(network, tmp_path / "model.pt")
    assert_close(ura.load(tmp_path / "model.pt", allow=Detached)(Y).llr, detector(Y).llr, rtol=1e-3, atol=1e-3)
    network.layers.append(detector.layers[0])
    for use in (lambda: network(Y), lambda: ura.save(network, tmp_path / "model.pt")):
        with pytest.raises(ura.TorchuraError, match="layer of another detector"):
            use()


def test_checkpointing_changes_no_gradient():
    network, gradients = mixed(), []
    for network.checkpoint in (False, True):
        gradients.append(torch.autograd.grad(network(Y).llr.sum(), [*network.layers[0].parameters()]))
    assert all(map(torch.equal, *gradients))


def test_its_layers_are_told_a_new_noise_level():
    network, noisy = mixed(), SCENARIO.replace(noise_var=0.2)
    network.assume(noisy)
    assert network(Y).llr.equal(mixed(noisy)(Y).llr)


def test_a_config_builds_trains_and_sweeps_it(tmp_path):
    layers = [
        {"kind": "amp", "repeat": 2, "learn_scalars": True, "denoiser": "shared"},
        {"kind": Gain, "start": 0.9},
        {"kind": "ep", "repeat": 2, "tied": False, "damping": 0.3},
    ]
    scenario = {"kind": "wyner", "length": 32, "codewords": 16}
    config = {"scenario": scenario, "detector": {"kind": "unfolded", "layers": layers}, "evaluation": {"slots": 4}}
    network = ura.Experiment(config).detector
    assert [type(each) for each in network.layers] == [ura.AMPLayer] * 2 + [Gain] + [ura.EPLayer] * 2
    assert len(set(network.denoisers)) == 3
    assert ura.Experiment(config, ["detector.layers.2.repeat=1"]).detector.depth == 4
    before = network.layers[2].gain.item()
    train(network, tmp_path, TrainingOptions(steps=2, batch_size=2, validation_slots=2, schedule="end_to_end"))
    assert network.layers[2].gain.item() != before
    rows = ura.sweep(config, {"scenario.snr_db": [-5, 10]}, overrides=["evaluation.theory=false"])
    assert rows[1]["nmse_empirical"] < rows[0]["nmse_empirical"] / 3
    with pytest.raises(ura.TorchuraError, match=r"layers\[0\]\.dumping: unknown key(.|\n)*layers\[0\]\.repeat"):
        ura.Experiment(config | {"detector": {"kind": "unfolded", "layers": [{"dumping": 0.1, "repeat": 0}]}})


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([], "empty"),
        (ura.AMPLayer(SCENARIO, CODEBOOK), "sequence of modules"),
        ([ura.AMPLayer], r"layers\[0\] must be an instance"),
        ([ura.AMPLayer(small(length=8), ura.GaussianCodebook(small(length=8)))], "detector and its layer"),
        ([nn.Sequential(Gain())], r"Sequential, whose forward does not take \(y, state\)"),
        ([Gain()], "no module.*llr"),
        ([type("Bare", (nn.Module,), {"forward": lambda self, y, state: state.x})()], "Bare must return a LayerState"),
        ([ura.AMPLayer(SCENARIO, CODEBOOK), Gain(torch.nan)], "NaN"),
    ],
)
def test_bad_modules_are_named(layers, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.Unfolded(SCENARIO, CODEBOOK, layers)(Y)


def test_a_layer_on_other_codewords_is_named():
    with pytest.warns(ura.TorchuraWarning, match="other codewords"):
        ura.Unfolded(SCENARIO, CODEBOOK, [ura.AMPLayer(SCENARIO, ura.GaussianCodebook(SCENARIO, seed=5))])
    with pytest.raises(ura.TorchuraError, match="use transfer"):
        mixed().codebook = CODEBOOK


def test_a_slot_that_diverges_is_flagged():
    biased = ura.DenseCodebook(CODEBOOK.matrix + 0.2)
    network = ura.Unfolded(SCENARIO, biased, [ura.AMPLayer(SCENARIO, biased)] * 3)
    with pytest.warns(ura.TorchuraWarning, match="Unfolded diverged.*damping"):
        assert network(batch(SCENARIO, biased).y).diverged.all()


@pytest.mark.filterwarnings("ignore:.*(diverged|did not fit)")
def test_ten_trained_layers_beat_fifty_guarded_iterations():
    scenario = ura.scenarios.one_cell(users=300, length=20, antennas=8)
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    network = ura.Unfolded(scenario, codebook, [ura.AMPLayer(scenario, codebook, None, 0.5, True) for _ in range(10)])
    optimizer, slots = torch.optim.Adam(network.parameters(), 0.03), ura.SlotDataset(scenario, codebook, 1920, seed=2)
    for index in torch.arange(1920).split(32):
        y, x, active = slots.batch(index.tolist())
        optimizer.zero_grad()
        estimate = network(y)
        (channel_loss(estimate, x) + detection_loss(estimate, active)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimizer.step()
    y, x, active = batch(scenario, codebook, 256)
    with torch.no_grad():
        trained, guarded = network(y), ura.AMP(scenario, codebook, 50)(y)
    assert equal_error(trained.llr, active) < equal_error(guarded.llr, active)
    assert nmse_db(trained.x, x) < nmse_db(guarded.x, x) + 1


def test_a_fixed_depth_in_one_thread_does_not_reach_another():
    scenario = ura.scenarios.wyner(3, length=64, codewords=64, activity=0.08, antennas=4)
    detector, rescued = ura.AMP(scenario, ura.GaussianCodebook(scenario)), []
    slots = ura.SlotDataset(scenario, detector.codebook, 2)
    jammed = impairments.jammed(scenario, slots.batch([0]).y)[1]

    def decode_in_another_thread(estimate, slot):
        with ThreadPoolExecutor(1) as pool:
            rescued.append((detector.rescue, bool(pool.submit(detector, jammed).result().rescued)))
        return slot.active.sum(-1)

    ura.evaluate(
        detector, slots, fixed_depth=True, theory=False, decision="map", metrics={"n": decode_in_another_thread}
    )
    assert set(rescued) == {(False, True)}
