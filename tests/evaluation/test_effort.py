import pytest
import torch

import torchura as ura
from tests.helpers import small
from torchura.evaluation.scored import Score

SCENARIO = small()
AMP = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 2)
SLOTS = ura.SlotDataset(SCENARIO, AMP.codebook, 8)


class Moody(ura.Detector):
    """It takes 5 more steps in every other slot if it may, and doubts the first slot of a batch."""

    def __init__(self):
        super().__init__(SCENARIO, AMP.codebook)
        self.allowed, self.checked = set(), 0

    def __call__(self, y):
        self.allowed.add(self.rescue)
        estimate, slot = AMP(y), torch.arange(len(y))
        estimate.rescued, estimate.mismatched = (slot % 2 == 1) & self.rescue, slot == 0
        estimate.steps = 2 + 5 * estimate.rescued
        return estimate

    def check_answer(self, estimate):
        self.checked += 1


@pytest.mark.parametrize(("fixed", "again", "steps"), [(False, 4, 4.5), (True, 0, 2)])
def test_effort_is_reported_and_can_be_held_to_the_stated_depth(fixed, again, steps):
    detector = Moody()
    report = ura.evaluate(detector, SLOTS, fixed_depth=fixed, theory=False)
    assert detector.allowed == {not fixed} and detector.rescue
    assert (report.counts["rescued"], report.mean_steps, report.fixed_depth) == (again, steps, fixed)
    assert report.seconds_per_slot > 0 and f"{steps:.1f} steps" in str(report)
    assert report == ura.evaluate(detector, SLOTS, fixed_depth=fixed, theory=False)


def test_mismatched_slots_are_counted_and_checked():
    detector = Moody()
    report = ura.evaluate(detector, SLOTS, decision="map", theory=False, batch_size=4)
    assert report.counts["mismatched"] == 2 and detector.checked
    assert "2 of 8 slots did not fit" in report.notes[0]


class Pairs:
    """Item i is two slots, with i errors in 10 trials."""

    scenario, codebook, seed, _notes = SCENARIO, AMP.codebook, 3, ("Pairs.",)

    def __len__(self):
        return 4

    def _score(self, module, index):
        return Score(module(SLOTS.batch([2 * index, 2 * index + 1]).y), {"pupe": (index, 10)}, {"size": ([1, 3], 1)})


def test_data_can_score_the_answers_itself(tmp_path):
    report = ura.evaluate(AMP, Pairs())
    assert (report.metrics["pupe"].empirical, report.metrics["size"].empirical) == (6 / 40, 2)
    assert report.counts["slots"] == 8 and "Pairs." in str(report)
    report.save(tmp_path)
    assert ura.Report.load(tmp_path) == report
    assert ura.evaluate(AMP, Pairs(), target_errors=3).counts["slots"] == 6
    with pytest.raises(ura.TorchuraError, match="decision does not apply"):
        ura.evaluate(AMP, Pairs(), decision="map")
