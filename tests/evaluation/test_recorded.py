import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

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
