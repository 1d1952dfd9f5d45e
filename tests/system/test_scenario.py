import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import REFERENCE, assert_close, small


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("wyner", ura.scenarios.wyner()),
        ("wyner_minus15dB", ura.scenarios.wyner(snr_db=-15)),
        ("hexagonal", ura.scenarios.hexagonal()),
        ("hexagonal_minus22dB", ura.scenarios.hexagonal(snr_rx_db=-22)),
    ],
)
def test_presets_match_the_reference(name, scenario):
    for key in ("gains", "activity", "codewords", "length", "antennas", "noise_var"):
        assert_close(getattr(scenario, key), REFERENCE[name][key], rtol=1e-8)


@pytest.mark.parametrize("convert", [list, np.array, lambda v: torch.tensor(v, dtype=torch.float64)])
def test_any_container_keeps_double_precision(convert):
    scenario = ura.Scenario(convert([[0.1, 1e-30]]), convert([0.1]), convert([5]), np.int64(4), 2, 1)
    assert scenario.gains.tolist() == [[0.1, 1e-30]]
    assert (scenario.total_codewords, scenario.total_antennas) == (5, 4)


def test_a_scenario_does_not_follow_later_changes_to_its_input():
    gains = np.ones((2, 3))
    scenario = small(gains=gains)
    gains[:] = -1
    assert scenario.gains.min() == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": [[1, -3], [1, 1]]}, r"gains\[0, 1\] is -3"),
        ({"gains": [[1, math.nan], [1, 1]]}, "gains must be finite"),
        ({"gains": [1, 2]}, "gains must have shape"),
        ({"gains": [[1, 2], [3]]}, "gains must be a rectangular"),
        ({"gains": [[1j], [1]]}, "gains must be real"),
        ({"activity": [0.1, 1]}, r"activity must lie in \(0, 1\)"),
        ({"activity": 0}, "activity must lie"),
        ({"activity": [0.1] * 3}, "activity needs one value"),
        ({"codewords": 2.5}, "codewords must be whole"),
        ({"length": 0}, "length must be"),
        ({"antennas": True}, "antennas must be"),
        ({"noise_var": -1}, "noise_var must lie"),
        ({"channel": ura.Fading(spread=True)}, "spread users need"),
        ({"channel": ura.ChannelBank(np.ones((4, 5)))}, "6 antennas"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(ura.TorchuraError, match=message):
        small(**change)


def test_replace_checks_its_names():
    assert small().replace(length=8).length == 8
    with pytest.raises(ura.TorchuraError, match="did you mean 'length'"):
        small().replace(lenght=8)


@pytest.mark.parametrize(("torus", "distance"), [(None, 90), ((100, 100), 10)])
def test_gains_follow_from_positions(torus, distance):
    sizes = {"activity": 0.1, "codewords": 4, "length": 8, "antennas": 1}
    scenario = ura.Scenario.from_positions(
        [[5, 0]], [[95, 0], [5, 5]], **sizes, snr_rx_db=20, torus=torus, path_loss=lambda d: d**-2
    )
    assert_close(scenario.gains, [[distance**-2, 1 / 25]], rtol=1e-12)
    assert scenario.noise_var == pytest.approx(1 / 25 / 8 / 100)
