"""The iterative detectors still do what release 1.2 did. `released.py` wrote the examples."""

import numpy as np
import pytest
import torch

import torchura as ura
from tests.detectors import released
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*(diverged|did not fit)")

ANSWERS = dict(np.load(released.FOLDER / "answers.npz"))
STATE_DICTS = torch.load(released.FOLDER / "state_dicts.pth", weights_only=True)
HARD_SLOTS = {name: problem for name, *problem in released.hard_slots()}


def assert_stored_answer(detector, name):
    estimate = detector(torch.from_numpy(ANSWERS[f"{name}.y"]))
    assert_close(estimate.llr, ANSWERS[f"{name}.llr"], rtol=1e-3, atol=1e-3)
    assert_close(estimate.x, ANSWERS[f"{name}.x"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", STATE_DICTS)
def test_a_state_dict_loads_and_keeps_its_keys(name):
    detector = released.state_dict_models(seed=1)[name]
    assert list(detector.state_dict()) == list(STATE_DICTS[name])
    detector.load_state_dict(STATE_DICTS[name])
    assert_stored_answer(detector, name)


@pytest.mark.parametrize("path", sorted(released.FOLDER.glob("*.pt")), ids=lambda path: path.stem)
def test_a_subclass_that_extends_the_step_gives_the_same_answer(path, tmp_path):
    loaded = ura.load(path, allow=released.SUBCLASSES)
    built = dict(released.subclass_models())[path.stem]
    built.load_state_dict(loaded.state_dict())
    ura.save(loaded, tmp_path / "again.pt")
    for detector in (loaded, built, ura.load(tmp_path / "again.pt", allow=released.SUBCLASSES)):
        assert_stored_answer(detector, path.stem)


@pytest.mark.parametrize("kind", released.KINDS)
@pytest.mark.parametrize("name", HARD_SLOTS)
def test_hard_and_impaired_slots_get_the_same_answers(name, kind):
    for key, value in released.answer_to_hard_slots(released.KINDS[kind], *HARD_SLOTS[name]).items():
        assert_close(value, ANSWERS[f"{name}.{kind}.{key}"], rtol=1e-4, atol=1e-6)
