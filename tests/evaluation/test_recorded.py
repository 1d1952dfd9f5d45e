import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchura as ura
from tests.helpers import batch, small
from torchura.evaluation.recorded import RecordedSlots

SCENARIO = small(noise_var=0.2)
DETECTOR = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 5)
Y, X, ACTIVE = batch(SCENARIO, DETECTOR.codebook, 12)

FORMS = {
    "tensors": lambda: (Y, X, ACTIVE),
    "arrays": lambda: [Y.numpy(), X.numpy(), ACTIVE.numpy().astype(np.uint8)],
    "floats": lambda: list(zip(Y, X, ACTIVE.double(), strict=True)),
    "dataset": lambda: TensorDataset(Y, X, ACTIVE.int()),
    "mapping": lambda: {"Y": Y, "X": X, "active": ACTIVE},
    "stream": lambda: zip(Y.numpy(), X.numpy(), ACTIVE.numpy(), strict=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_slots(form):
    slots = RecordedSlots(FORMS[form](), SCENARIO)
    assert (len(slots), slots.has_channels) == (12, True)
    for read, stored in zip(next(iter(DataLoader(slots, 12))), (Y, X, ACTIVE), strict=True):
        assert read.dtype == stored.dtype
        assert read.equal(stored)


def test_slots_without_channels_collate():
    y, x, active = next(iter(DataLoader(RecordedSlots((Y, ACTIVE), SCENARIO, precision=torch.float64), 2)))
    assert (y.dtype, x.shape) == (torch.complex128, (2, 100, 0))
    assert active.equal(ACTIVE[:2])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Y, "must be a tuple"),
        ((Y, X), "active of slot 0 .* shape"),
        ((Y.mT, ACTIVE), "swapped"),
        ((Y, ACTIVE[:5]), "same slots"),
        ((Y, 2 * ACTIVE), "0 and 1"),
        ((Y.real, ACTIVE), "imaginary"),
        ((Y[:0], ACTIVE[:0]), "empty"),
        ((Y.index_fill(0, torch.tensor(7), torch.nan), ACTIVE), "y of slot 7 .* finite"),
        ([(Y[0], X[0], ACTIVE[0]), (Y[1], ACTIVE[1])], "only some"),
        (DataLoader(TensorDataset(Y, ACTIVE)), "its dataset"),
    ],
)
def test_bad_recordings_are_named(data, message):
    with pytest.raises(ura.TorchuraError, match=message):
        slots = RecordedSlots(data, SCENARIO)
        slots.batch(range(len(slots)))


def test_recorded_slots_are_counted_like_simulated_ones_and_not_called_exact():
    options = {"decision": {"fa": 0.05}, "theory_samples": 1000}
    simulated = ura.evaluate(DETECTOR, ura.SlotDataset(SCENARIO, DETECTOR.codebook, 12), **options)
    full, labels = (ura.evaluate(DETECTOR, data, **options) for data in (FORMS["arrays"](), (Y, ACTIVE.float())))
    assert simulated.counts == full.counts == labels.counts
    assert full.metrics["mse"].empirical == pytest.approx(simulated.metrics["mse"].empirical)
    assert labels.metrics["mse"].empirical is None
    assert (full.theory["method"], full.decision["source"]) == ("assumed", "the assumed model")
    assert "come from the assumed model" in str(full)
    assert labels.figures().keys() == simulated.figures().keys()


def test_calibration_data_meets_a_target_that_the_assumed_model_misses():
    truth = SCENARIO.replace(channel=ura.Fading(shadowing_db=10))
    test, other = (ura.SlotDataset(truth, DETECTOR.codebook, 200, seed).batch(range(200)) for seed in (1, 2))
    options = {"decision": {"md": 0.1}, "theory": False}
    assumed = ura.evaluate(DETECTOR, test, **options)
    calibrated = ura.evaluate(DETECTOR, test, calibration=(other.y, other.active), **options)
    assert "MD target of 0.1 was missed" in assumed.notes[-1]
    assert (calibrated.notes, calibrated.decision["source"]) == ([], "200 calibration slots")
    assert calibrated.metrics["md"].empirical == pytest.approx(0.1, rel=0.2)
    assert ura.calibrate(DETECTOR, other, {"md": 0.1}).tolist() == calibrated.decision["threshold"]
    assert "flatter" in ura.evaluate(DETECTOR, test, calibration=test, **options).notes[0]


def test_part_of_a_simulated_dataset_keeps_its_true_scenario():
    slots = ura.SlotDataset(SCENARIO.replace(noise_var=0.4), DETECTOR.codebook, 20)
    part = ura.evaluate(DETECTOR, Subset(Subset(slots, range(10, 20)), [1, 3]), theory_samples=1000)
    assert part.network["noise_var"] == 0.4
    assert part.counts["active"] == slots[11].active.sum() + slots[13].active.sum()
