import math

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, small

RATE = -math.log(1 - 0.6)
CUT = torch.tensor([RATE, RATE**2 / 2, RATE**3 / 6])
LAWS = [[0.2, 0.0, 0.8], [0.5, 0.5, 0.0]]


@pytest.mark.parametrize(
    ("stated", "law"), [({"max_users": 3}, (CUT / CUT.sum()).expand(2, 3)), ({"count_law": LAWS}, torch.tensor(LAWS))]
)
def test_a_stated_law_governs_the_slots_and_what_detectors_are_told(stated, law):
    scenario = small(activity=0.6, channel=ura.Fading(**stated))
    assert_close(scenario.channel.user_counts(scenario), law, rtol=1e-6)
    draw = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 200).draw(range(200))
    location = scenario.row_location[draw.rows % 100]
    for place in range(2):
        counts = draw.users.count[location == place]
        assert_close(counts.bincount(minlength=4)[1:] / len(counts), law[place], rtol=0, atol=0.025)
        power = draw.channels[location == place].abs().square().mean(0)[::2]
        assert_close(power, ura.mean_gains(scenario)[place], rtol=0.07)


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"max_users": 0}, "max_users"),
        ({"count_law": [0.5, 0.2]}, "sum of count_law"),
        ({"count_law": [1.5, -0.5]}, "not negative"),
        ({"count_law": [[1.0]] * 3}, "2 locations"),
        ({"count_law": [1.0], "max_users": 2}, "not both"),
    ],
)
def test_a_wrong_law_is_refused(stated, cause):
    with pytest.raises(ura.TorchuraError, match=cause):
        small(channel=ura.Fading(**stated))
