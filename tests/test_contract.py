"""Checks that need no oracle, on cases in which every two features meet at least once.

To cover a new feature, list it in one of the tables. A name is the kind in `io/kinds.py`, and then any variant.
"""

import random
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import pytest
import torch

import torchura as ura
from tests.detectors import impairments
from tests.helpers import perturbed, randn
from torchura.detectors.statistics import _amplified
from torchura.io.kinds import FAMILIES
from torchura.system.channels.moments import is_gaussian

# Many pairs, such as AMP on Zadoff-Chu codewords, are poor ones and say so. They must be consistent all the same.
pytestmark = pytest.mark.filterwarnings("ignore::torchura.TorchuraWarning")

SLOTS, LAYERS, ANTENNAS, SPACING = 3, 2, 2, 30e3
SAMPLE = 1 / (139 * SPACING)  # in seconds, at the longest length


def of_kind(family, name, own=False):
    """With `own`, a subclass that changes nothing."""
    base = FAMILIES[family].kinds[name.split("/")[0]]
    return type(f"Own{base.__name__}", (base,), {}) if own else base


def unequal(scenario, seed):
    shape = scenario.length, scenario.total_codewords
    matrix = randn(*shape, dtype=torch.float64 if scenario.real else torch.complex128, seed=seed)
    return matrix * 2 ** randn(shape[1], dtype=torch.float64, seed=seed + 1).clamp(-1, 1) / shape[0] ** 0.5


def flipped(array):
    """The antennas of each radio unit in reverse."""
    return array.unflatten(-1, (-1, ANTENNAS)).flip(-1).flatten(-2)


DETECTORS = {
    "amp": {"iterations": LAYERS},
    "amp/unfolded": {"iterations": LAYERS, "tied": False, "learn_scalars": True, "learn_filter": True},
    "vamp": {"iterations": LAYERS},
    "ep": {"iterations": LAYERS},
    "separated": {"iterations": LAYERS},
    "lmmse": {"iterations": LAYERS},  # of the VAMP inside it
    "covariance": {"iterations": 1},
    "correlator": {},
    "pursuit": {},
    "unfolded": {},
}
UNFOLDED_LAYERS = {"amp": {"learn_scalars": True}, "ep": {"damping": 0.3}, "vamp": {}}
DENOISERS = {
    None: None,
    "bernoulli_gaussian": {"learnable": True},
    "bernoulli_gaussian/full": {"full_covariance": True},
    "mixture": {"components": 3},
    "neural": {"hidden": 4},
    "matched": {"components": 4},
    "shared": {"hidden": 4},
    "covariance_mixture": {"components": 2, "rank": 1},
    "covariance_mixture/shared": {"components": 2, "rank": 1, "shared": True},
}
CODEBOOKS = {
    "gaussian": lambda kind, scenario, seed: kind(scenario, seed=seed),
    "qpsk": lambda kind, scenario, seed: kind(scenario, seed=seed),
    "fourier": lambda kind, scenario, seed: kind(scenario, seed=seed),
    "zadoff_chu": lambda kind, scenario, seed: kind(scenario, shift=7 + seed),
    "prach": lambda kind, scenario, seed: kind(scenario, root_index=seed, shift=23),
    "dense": lambda kind, scenario, seed: kind(unequal(scenario, seed)),
}
# Each gives the channel as it is, and as it looks with the antennas `flipped`.
CHANNELS = {
    "fading": lambda flip: ura.Fading(),
    "fading/real": lambda flip: ura.Fading(),
    "fading/scattering": lambda flip: ura.Fading(
        angular_spread_deg=15, angles_deg=(-1) ** flip * torch.tensor([[20, -40], [50, 10]])
    ),
    "fading/spread": lambda flip: ura.Fading(spread=True, shadowing_db=3),
    "fading/collisions": lambda flip: ura.Fading(collisions=True, rician_k=1, correlation=0.5),
    "bank": lambda flip: ura.ChannelBank((flipped if flip else torch.clone)(0.6 * randn(2, 50, 2 * ANTENNAS))),
    "rays": lambda flip: ura.Rays(sector_deg=60, angles_deg=(-1) ** flip * torch.tensor([[20, -40], [50, 10]])),
}
DELAYS = {
    None: None,
    "custom": ura.Delays([0, 1], [1, 0.5]),
    "custom/carrier": ura.Delays([0], latest=1, frequency_spread=0.05, leakage=1e-2),
    "tdlc300": ura.Delays.tdlc300(SPACING / 4, latest=SAMPLE, leakage=1e-2),
    "exponential": ura.Delays.exponential(0.2, count=3, frequency_offset=0.01, leakage=1e-2),
}
PATH_LOSSES = {"power_law": ura.PathLoss(exponent=2, cutoff=20)}
# The pairs stand on the first network. Each of the others gets a case of its own.
SCENARIOS = {
    "positions": {
        "locations": [(5, 5), (25, 5)],
        "radio_units": [(0, 0), (35, 10)],
        "tiles": [[(0, 0), (15, 0), (0, 15)], [(20, 0), (35, 0), (20, 15)]],
        "path_loss": PATH_LOSSES["power_law"],
        "activity": [0.1, 0.15],
        "codewords": [20, 14],
        "snr_rx_db": 5,
    },
    "custom": {"gains": [[1, 0], [0.01, 30]], "activity": 0.1, "codewords": [33, 3], "noise_var": 0.01},
    "wyner": {"codewords": 16},
    "hexagonal": {"codewords": 2, "activity": 0.1},
    "spread": {"codewords": 2, "snr_rx_db": 5},
    "prach": {"codewords": 8},
    "one_cell": {"users": 40, "activity": 0.1},
    "cell_free": {"users": 40, "radio_units": 3, "side": 300},
}
SIGNALS = {
    None: lambda scenario, y: (scenario, y),
    "dead_antennas": impairments.dead_antennas,
    "jammed": impairments.jammed,
}
ORDERED = {"covariance"}  # coordinate descent visits the codewords in turn, and its cost has local minima
WITHOUT_DENOISER = {"covariance", "correlator", "pursuit"}
WITHOUT_PRIOR = {"covariance", "correlator", "pursuit"}


class Case(NamedTuple):
    detector: str
    denoiser: str | None
    codebook: str
    channel: str | None
    delays: str | None
    signal: str | None = None
    scenario: str = "positions"

    def __str__(self):
        return "-".join(filter(None, self))


def is_possible(case):
    """What the library refuses by design is left out, and so is decoding the longest code again, which is slow."""
    flat, real = case.delays is None, case.channel == "fading/real"
    is_matched = case.denoiser == "matched" or (case.denoiser is None and case.delays not in (None, "custom"))
    return not (
        (case.detector in WITHOUT_DENOISER and case.denoiser is not None)
        or (case.detector == "separated" and case.denoiser not in (None, "bernoulli_gaussian"))
        or (case.channel == "rays" and is_matched)  # it is fitted to samples, which differ in the mirrored channel
        or (case.signal == "jammed" and case.codebook == "prach")
        or (real and case.codebook in ("fourier", "zadoff_chu", "prach"))
        or (not flat and (real or case.detector in ("separated", "covariance") or "/full" in str(case.denoiser)))
    )


def pairwise_cases():
    """For each pair that is still missing, the one of a few random cases around it that adds the most pairs."""
    rng, covered = random.Random(0), set()
    for (i, first), (j, second) in combinations(enumerate(FACTORS), 2):
        for pair in product(product([i], first), product([j], second)):
            if pair in covered:
                continue
            levels = [[dict(pair)[k]] if k in (i, j) else list(factor) for k, factor in enumerate(FACTORS)]
            if cases := list(filter(is_possible, map(Case, *zip(*product(*levels), strict=True)))):
                case = max(rng.choices(cases, k=300), key=lambda case: len(set(pairs_in(case)) - covered) - cost(case))
                covered.update(pairs_in(case))
                yield case


def cost(case):
    """Of about equally useful cases the quicker is taken. Off the grid, the default denoiser is a large one."""
    large = case.denoiser is None and case.detector not in WITHOUT_DENOISER and case.delays not in (None, "custom")
    return 0.4 * (case.codebook == "prach") + 0.4 * bool(case.signal) + large * (1 + 2 * bool(case.signal))


def pairs_in(case):
    return combinations(enumerate(case[: len(FACTORS)]), 2)


FACTORS = DETECTORS, DENOISERS, CODEBOOKS, CHANNELS, DELAYS, SIGNALS
CASES = [
    *pairwise_cases(),
    *(
        Case(("amp", "vamp", "ep")[index % 3], None, "gaussian", None, None, None, name)
        for index, name in enumerate(SCENARIOS)
        if index
    ),
]


@cache
def scenario_of(case, flip=False):
    options = {"length": 139 if case.codebook == "prach" else 31, "antennas": ANTENNAS, **SCENARIOS[case.scenario]}
    if case.channel is not None:
        options |= {"channel": CHANNELS[case.channel](flip), "real": case.channel == "fading/real"}
        options |= {"delays": DELAYS[case.delays]}
    return of_kind("scenario", case.scenario)(**options)


def codebook_of(case, seed=0, own=False):
    return CODEBOOKS[case.codebook](of_kind("codebook", case.codebook, own), scenario_of(case), seed).double()


def build(case, scenario=None, codebook=None, *, own=False, trained=True):
    """The case's detector in double precision, with its weights moved as training would."""
    scenario, options = scenario or scenario_of(case), dict(DETECTORS[case.detector])
    codebook = codebook_of(case, own=own) if codebook is None else codebook
    if case.denoiser is not None:
        options["denoiser"] = of_kind("denoiser", case.denoiser, own)(scenario, **DENOISERS[case.denoiser])
    kind = of_kind("detector", case.detector, own)
    if case.detector == "lmmse":
        detector = kind(ura.VAMP(scenario, codebook, **options))
    elif case.detector == "unfolded":
        kinds = {of_kind("unfolded_layer", name, own): more for name, more in UNFOLDED_LAYERS.items()}
        detector = kind(scenario, codebook, [each(scenario, codebook, **options, **kinds[each]) for each in kinds])
    else:
        detector = kind(scenario, codebook, **options)
    return perturbed(detector.double(), 0.05 * trained).eval()


def assert_same(actual, expected, x=lambda x: x, llr=lambda llr: llr):
    """`x` and `llr` undo a change of the input. The tolerance is for weights that were made in single precision."""
    for ours, theirs in ((x(actual.x), expected.x), (llr(actual.llr), expected.llr)):
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4 * float(theirs.abs().max()))
    assert actual.mismatched.equal(expected.mismatched)


class Trial:
    """A case, its slots, and the answer that the checks compare with."""

    def __init__(self, case, folder):
        self.case, self.folder, self.scenario, self.detector = case, folder, scenario_of(case), build(case)
        self.y, self.x, self.active = ura.SlotDataset(self.scenario, self.detector.codebook).batch(range(SLOTS))
        self.y = SIGNALS[case.signal](self.scenario, self.y)[1]
        self.answer = self.detector(self.y)


def the_units_and_the_order_of_the_antennas_do_not_matter(trial):
    scenario = scenario_of(trial.case, flip=True)
    detector = build(trial.case, _amplified(scenario.replace(noise_var=2**-40 * scenario.noise_var), 2**-40))
    for each, original in zip(detector.modules(), trial.detector.modules(), strict=True):
        if isinstance(each, ura.CovarianceMixture):  # its weights belong to the antennas
            for own, given in zip(each.parameters(), original.parameters(), strict=True):
                own.copy_(given)
            each.factors.copy_(flipped(each.factors.movedim(3, -1)).movedim(-1, 3))
    assert_same(detector(2**-20 * flipped(trial.y)), trial.answer, x=lambda x: 2**20 * flipped(x))


def the_units_and_the_order_of_the_codewords_do_not_matter(trial):
    """On the codebook as a plain matrix. Its mean energy is made exactly 1, as a detector takes one near 1 for 1."""
    matrix, scenario = trial.detector.codebook.matrix, trial.scenario
    matrix = matrix / matrix.abs().square().sum(0).mean().sqrt()
    order = torch.arange(scenario.total_codewords)
    if trial.case.detector not in ORDERED:
        order = torch.cat([rows.roll(1).flip(0) for rows in order.split(scenario.codewords.tolist())])
    louder = scenario.replace(noise_var=2**10 * scenario.noise_var)
    answer = build(trial.case, louder, ura.DenseCodebook(32 * matrix[:, order]))(32 * trial.y)
    expected, back = build(trial.case, codebook=ura.DenseCodebook(matrix))(trial.y), order.argsort()
    assert_same(answer, expected, x=lambda x: x[:, back], llr=lambda llr: llr[:, back])


def a_slot_does_not_depend_on_its_batch(trial):
    expected = ura.Estimate(trial.answer.x[1], trial.answer.llr[1])
    expected.mismatched = trial.answer.mismatched[1]
    assert_same(trial.detector(trial.y[1]), expected)


def a_saved_model_gives_the_same_answer(trial):
    ura.save(trial.detector, trial.folder / "model.pt")
    assert_same(ura.load(trial.folder / "model.pt")(trial.y), trial.answer)


def the_state_dict_holds_all_that_differs_between_instances(trial):
    other = build(trial.case, codebook=codebook_of(trial.case, seed=1), trained=False)
    other(trial.y[0])  # so that whatever it keeps from a call is stale
    other.load_state_dict(trial.detector.state_dict())
    assert_same(other(trial.y), trial.answer)


def a_subclass_that_changes_nothing_gives_the_same_answer(trial):
    assert_same(build(trial.case, own=True)(trial.y), trial.answer)


def the_scenarios_own_prior_changes_nothing(trial):
    prior = trial.scenario.activity[trial.scenario.row_location].expand(SLOTS, -1)
    if trial.case.detector in WITHOUT_PRIOR:
        with pytest.raises(ura.TorchuraError, match="no prior"):
            trial.detector(trial.y, prior=prior)
    elif list(trial.detector.parameters()):
        untrained = build(trial.case, trained=False)  # training moves the activity that a denoiser assumes
        assert_same(untrained(trial.y, prior=prior), untrained(trial.y))
    else:
        assert_same(trial.detector(trial.y, prior=prior), trial.answer)


def no_detector_beats_the_genie(trial):
    """The linear genie is the best estimator only for Gaussian channels. A few slots leave 10% to chance."""
    if trial.case.signal is not None:
        return
    genie = ura.linear_mmse(trial.scenario, trial.detector.codebook, trial.y, trial.active)
    ours, best = ((each - trial.x).abs().square().sum() for each in (trial.answer.x, genie))
    assert best < trial.x.abs().square().sum()
    assert ours > 0.9 * best or not is_gaussian(trial.scenario)


CHECKS = [
    the_units_and_the_order_of_the_antennas_do_not_matter,
    the_units_and_the_order_of_the_codewords_do_not_matter,
    a_slot_does_not_depend_on_its_batch,
    a_saved_model_gives_the_same_answer,
    the_state_dict_holds_all_that_differs_between_instances,
    a_subclass_that_changes_nothing_gives_the_same_answer,
    the_scenarios_own_prior_changes_nothing,
    no_detector_beats_the_genie,
]


@pytest.mark.parametrize("case", CASES, ids=str)
@torch.no_grad()
def test_contract(case, tmp_path):
    trial = Trial(case, tmp_path)
    assert case.signal or trial.answer.llr[trial.active].median() > trial.answer.llr[~trial.active].median()
    for check in CHECKS:
        check(trial)


def test_every_kind_is_listed():
    tables = dict(zip(("detector", "denoiser", "codebook", "channel", "delays"), FACTORS[:-1], strict=True))
    tables |= {"traffic": ("markov", "groups")}  # sequences have other shapes; see detectors/test_traffic.py
    tables |= {"scenario": SCENARIOS, "path_loss": PATH_LOSSES, "unfolded_layer": UNFOLDED_LAYERS}
    listed = {family: {name.split("/")[0] for name in table if name} for family, table in tables.items()}
    assert listed == {family: set(members.kinds) for family, members in FAMILIES.items()}
