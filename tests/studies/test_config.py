import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import ROOT, SMALL, assert_close, randn
from tests.io.formats import write
from torchura.studies.presets import PRESETS

CUSTOM = "activity: 0.1, codewords: 4, length: 6, antennas: 1, noise_var: 1e-3"


def experiment(tmp_path, text, encoding="utf-8"):
    (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    return ura.Experiment(tmp_path / "config.yaml")


CELL = ROOT / "configs" / "cell.yaml"  # for `detect` alone


@pytest.mark.parametrize("path", sorted(set((ROOT / "configs").glob("*.yaml")) - {CELL}), ids=lambda path: path.name)
def test_every_shipped_config_builds(path):
    built = ura.Experiment(path)
    assert built.detector(built.slots[0].y).llr.isfinite().all()


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_classical_unless_it_is_trained(name):
    for training in (False, True):
        detector = ura.Experiment(name, ["scenario.codewords=4"], training=training).detector
        assert bool(list(detector.parameters())) == training


def test_the_spread_config_is_the_spread_preset():
    assert ura.Experiment(ROOT / "configs" / "spread.yaml").config == ura.Experiment("spread", training=True).config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_save_it(tmp_path, encoding):
    clean = experiment(tmp_path, "scenario: {kind: wyner, snr_db: -15, length: 10, crosstalk: 0.001}").config
    text = "# für später\r\n---\r\nScenario :\r\n\tKIND: Wyner \r\n\r\n"
    text += "\tSNR_dB: -15\r\n\tlength: 010\r\n\tcrosstalk: 1e-3\r\n"
    assert experiment(tmp_path, text, encoding).config == clean


def test_all_problems_are_reported_together(tmp_path):
    text = "scenario: {kind: wyner, snr: 3, activity: 2}\ndetector: {iterations: 0}\n"
    text += "evaluation:\n  seed: 1\n  Seed: 2\n  slots: many\ncodebok: {}"
    with pytest.raises(ura.TorchuraError) as caught:
        experiment(tmp_path, text)
    for part in (
        "did you mean 'snr_db'",
        "activity must lie",
        "detector.iterations",
        "line 5: duplicate key 'Seed'",
        "evaluation.slots",
        "did you mean 'codebook'",
    ):
        assert part in str(caught.value)


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "more values than the limit"),
        ("[" * 100_000, "nesting"),
        ("[" * 30 + "]" * 30, "nesting is deeper than the limit"),
        ("#" * 2**21, "more than the limit"),
        ("a: &a [*a]", "alias"),
        ("scenario: !!python/object:os.system {}", "tags"),
        ("scenario: {kind: wyner\ndetector: 3", "line"),
        ("", "not a config"),
        ("version: 2\nscenario: wyner", "newer"),
        ("detector: {}", "scenario: missing"),
        ("scenario: {kind: hexagon}", "did you mean 'hexagonal'"),
        ("scenario: {gains: [[1]]}", "scenario.length: missing"),
        (f"scenario: {{gains: absent.csv, {CUSTOM}}}", "absent.csv does not exist"),
        ("scenario: wyner\ndetector: {denoiser: no.such:Thing}", "cannot import"),
        ("scenario: wyner\ndetector: {denoiser: 'pathlib:Path'}", "not an nn.Module"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_configs_are_refused(tmp_path, text, message):
    with pytest.raises(ura.TorchuraError, match=message):
        experiment(tmp_path, text)


def test_files_are_found_beside_the_config(tmp_path):
    (tmp_path / "gains.csv").write_text("-10;0\n-20;10\n")
    matrix, vectors = randn(6, 8).numpy(), randn(9, 2).numpy()
    write(tmp_path, "v73.mat", S=matrix, H=vectors)
    built = experiment(
        tmp_path,
        f"scenario: {{gains: {{file: gains.csv, db: yes}}, {CUSTOM}, channel: {{kind: bank, vectors: v73.mat}}}}\n"
        "codebook: {kind: dense, matrix: v73.mat}\nprecision: 64",
    )
    assert_close(built.scenario.gains, [[0.1, 1], [0.01, 10]], rtol=1e-12)
    assert np.array_equal(built.detector.codebook.matrix, matrix)
    assert np.array_equal(built.scenario.channel.vectors, vectors)


def test_positions_from_one_table(tmp_path):
    (tmp_path / "users.csv").write_text("name,x,y,activity\na,0,0,0.1\nb,30,40,0.2\n")
    options = "locations: users.csv, activity: users.csv, radio_units: [[0, 0]], path_loss: {exponent: 2, cutoff: 50}"
    scenario = experiment(
        tmp_path, f"scenario: {{kind: positions, {options}, codewords: 4, length: 6, antennas: 1, snr_rx_db: 0}}"
    ).scenario
    assert (scenario.gains.tolist(), scenario.activity.tolist()) == ([[1], [0.5]], [0.1, 0.2])


def test_overrides_reach_every_part():
    changes = [
        "detector.noise_schedule=predicted",
        "assumed.activity=0.3",
        "detector.denoiser=tests.helpers:Gate",
        "detector.denoiser.hidden=7",
    ]
    first, second = (ura.Experiment("wyner", SMALL + changes) for _ in range(2))
    assert (first.scenario.activity[0], first.detector.scenario.activity[0]) == (0.1, 0.3)
    assert first.detector.noise_schedule.equal(ura.predict(first.detector.scenario, 20).effective_noise)
    assert first.detector.denoiser.net[0].weight.shape == (7, 1)
    assert torch.equal(first.detector.denoiser.net[0].weight, second.detector.denoiser.net[0].weight)


def test_quoted_numbers_are_numbers(tmp_path):
    text = """
    version: "1"
    precision: '64'
    scenario: {gains: [["1", '5e-1']], activity: "0.1", codewords: "1e2", length: "64", antennas: '2', noise_var: "1"}
    evaluation: {decision: {fa: "1e-3"}}
    """
    (tmp_path / "quoted.yaml").write_text(text)
    (tmp_path / "bare.yaml").write_text(text.replace('"', "").replace("'", ""))
    assert ura.Experiment(tmp_path / "quoted.yaml").config == ura.Experiment(tmp_path / "bare.yaml").config


@pytest.mark.parametrize("key", ["detector.iterations", "training.processes", "evaluation.batch_size"])
def test_an_absurd_count_is_refused(key):
    with pytest.raises(ura.TorchuraError, match=f"{key}: 100,000,000 is beyond the limit"):
        ura.Experiment("wyner", [f"{key}=1e8"])


def test_an_override_reaches_every_scenario_of_a_list():
    experiment = ura.Experiment({"scenario": ["wyner", {"kind": "hexagonal"}]}, ["scenario.length=32"])
    assert [(each.locations, each.length) for each in experiment.scenarios] == [(2, 32), (16, 32)]
    assert experiment.scenario is experiment.scenarios[0]


def test_an_override_adds_an_option_to_a_file(tmp_path):
    (tmp_path / "gains.csv").write_text("0,-10\n-20,0")
    (tmp_path / "config.yaml").write_text(f"scenario: {{gains: gains.csv, {CUSTOM}}}")
    gains = ura.Experiment(tmp_path / "config.yaml", ["scenario.gains.db=true"]).scenario.gains
    assert gains.tolist() == [[1, 0.1], [0.01, 1]]
