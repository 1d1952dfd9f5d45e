import re
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import torchura as ura
from tests.helpers import SMALL


def settings(out):
    return re.search(r"set (.*)", out)[1].split()


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ("{kind: wyner, length: 32, codewords: 16}", "transmit SNR"),
        ("{kind: hexagonal, length: 32, codewords: 2, activity: 0.1}", "received SNR"),
        ("{kind: one_cell, length: 32, users: 8, antennas: 8}", "transmit power"),
        ("{gains: [[2]], activity: 0.1, codewords: 32, length: 32, antennas: 2, noise_var: 1}", "transmit SNR"),
    ],
)
def test_the_answer_is_in_the_units_of_the_config_at_any_energy(cli, scenario, words):
    Path("config.yaml").write_text(f"scenario: {scenario}\ndetector: {{iterations: 2}}\ncodebook: qpsk\n")
    np.save("S.npy", ura.Experiment("config.yaml").detector.codebook.matrix.numpy() / 2)
    dense = "codebook={kind: dense, matrix: S.npy}"
    out = cli("plan", "config.yaml", dense, "--md", 0.05, "--fa", 0.05).out
    assert words in out
    planned = ura.Experiment("config.yaml", [dense, *settings(out)])
    assert float(ura.theory.forecast(planned.detector, decision={"fa": 0.05}).prediction.md) == pytest.approx(
        0.05, 1e-3
    )


def test_a_detector_without_a_theory_is_measured(cli):
    """On orthogonal codewords the energy of a row is χ², with or without a user."""
    scenario = "scenario={gains: [[1]], activity: 0.3, codewords: 32, length: 32, antennas: 2, noise_var: 1}"
    status, out, err = cli(
        "plan",
        "wyner",
        scenario,
        "codebook=fourier",
        "detector=tests.io.own_classes:Matched",
        "--md",
        0.05,
        "--fa",
        0.05,
    )
    assert (status, "by measurement" in err) == (0, True)
    energy = scipy.stats.gamma(2)
    exact = 1 / (energy.isf(0.05) / energy.ppf(0.05) - 1)
    assert float(settings(out)[0].removeprefix("scenario.noise_var=")) == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("vary", ["length", "activity"])
def test_a_search_by_measurement_can_fail(cli, vary):
    changes = [*SMALL, "scenario.snr_db=-50", "scenario.length=4", "scenario.activity=0.5", "detector=correlator"]
    status, out, _ = cli("plan", "wyner", *changes, "--md", 0.3, "--fa", 0.1, "--vary", vary)
    assert (status, "cannot be met" in out) == (1, True)
