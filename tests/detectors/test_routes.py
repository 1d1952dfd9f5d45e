"""Subclassing, loading and moving leave a detector and its answer whole."""

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device
from torch.utils._pytree import tree_map_only

import torchura as ura
from tests.helpers import assert_close, batch, small


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_a_subclass_keeps_its_own_dampings(kind):
    scenario = small(delays=ura.Delays([0, 0.5]), codewords=4)
    own = type("Own", (kind,), {"dampings": (0.4, 0.9)})
    assert own(scenario, ura.GaussianCodebook(scenario), denoiser=ura.BernoulliGaussian(scenario)).dampings == (
        0.4,
        0.9,
    )


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_a_step_of_your_own_always_sees_every_row_and_antenna(kind):
    class Own(kind):
        def step(self, t, problem, state):
            estimate, state = super().step(t, problem, state)
            assert estimate.x.shape[1:] == (512, 64)
            return estimate, state

    scenario = ura.Scenario([[1]], 0.004, 512, 32, 64, 1e-5)
    codebook = ura.GaussianCodebook(scenario)
    y = batch(scenario, codebook).y
    assert_close(Own(scenario, codebook, 6)(y).x, kind(scenario, codebook, 6)(y).x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("whole", [True, False], ids=["detector", "codebook"])
@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_what_is_derived_from_a_codebook_follows_loading(kind, whole):
    scenario = small(delays=ura.Delays([0, 1]))
    source, target = (
        kind(scenario, ura.DenseCodebook(scale * ura.GaussianCodebook(scenario, scale).matrix), 4) for scale in (3, 1)
    )
    y = batch(scenario, source.codebook).y
    (target if whole else target.codebook).load_state_dict((source if whole else source.codebook).state_dict())
    assert_close(target(y).llr, source(y).llr, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "move",
    [
        lambda e: e.to("meta"),
        lambda e: tree_map_only(torch.Tensor, lambda t: t.to("meta"), e),
        lambda e: move_data_to_device(e, "meta"),
    ],
    ids=["to", "pytree", "lightning"],
)
def test_an_estimate_keeps_its_attributes_when_it_is_moved(move):
    codebook = ura.GaussianCodebook(small())
    y = batch(small(), codebook).y
    score = move(ura.Correlator(small(), codebook)(y))
    assert (score.is_llr, score.default_threshold.shape, score.llr.is_meta) == (False, (2,), True)
    moved = move(ura.AMP(small(), codebook, 2)(y, history=True, prior=0.1))
    parts = moved.rescued, moved.mismatched, moved.steps, moved.prior, moved.history[0].x, moved.history[0].prior
    assert all(each.is_meta for each in parts)
    assert (len(moved), list(moved._asdict())[:2]) == (8, ["x", "llr"])


def test_a_device_without_double_precision_takes_a_detector_in_single():
    def to_apple(tensor):
        if tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor

    detector = ura.VAMP(small(), ura.GaussianCodebook(small()), 3)
    y = batch(small(), detector.codebook).y
    expected = detector(y).llr
    assert {each.dtype for each in detector._apply(to_apple).buffers()} <= {torch.float32, torch.int64}
    assert_close(detector(y).llr, expected, rtol=1e-3, atol=1e-3)
    with pytest.raises(ura.TorchuraError, match=r"double precision; call \.float\(\)"):
        detector.double()._apply(to_apple)


def test_a_gradient_that_leaves_out_the_transmitter_is_named():
    codebook = ura.GaussianCodebook(small(), trainable=True)
    detector, slots = ura.AMP(small(), codebook, 2), ura.SlotDataset(small(), codebook)
    detector(slots.transmit([0]).y).llr.sum().backward()
    estimate = detector(slots[0].y)
    with pytest.warns(ura.TorchuraWarning, match="gradient.*SlotDataset.transmit"):
        estimate.llr.sum().backward()
