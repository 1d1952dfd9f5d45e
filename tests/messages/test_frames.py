import pytest
import torch

import torchura as ura
from tests.helpers import assert_close
from torchura.messages import FrameDataset, TreeCode, frame_scenario

CODE = TreeCode(3, [0, 1, 2, 3])


def network(**changes):
    return ura.Scenario([[1.0, 0.1], [0.2, 2.0]], [0.1, 0.3], 8, length=16, antennas=2, noise_var=0).replace(**changes)


def frames_of(scenario, **options):
    return FrameDataset(scenario, ura.GaussianCodebook(scenario).double(), CODE, **options)


def channels(frames, index=0):
    """X [T, N, F] of a noiseless frame, and the rows [K, T] that its users sent."""
    y, bits, location = frames[index]
    return frames.codebook.matrix.inverse() @ y, CODE.encode(bits) + 8 * location[:, None]


def test_a_frame_depends_on_its_seed_and_index_alone():
    frames, longer, other = (
        frames_of(network(noise_var=0.1), users=3, **each) for each in ({}, {"size": 30}, {"seed": 2})
    )
    assert all(map(torch.equal, frames[-1], longer[9]))
    assert not frames[1].y.equal(frames[2].y)
    assert not frames[1].bits.equal(other[1].bits)
    assert len(list(frames)) == len(frames) == 10


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("channel", [ura.Fading(), ura.Fading(collisions=True)], ids=repr)
def test_users_send_their_locations_codewords_and_the_powers_of_those_who_collide_add(real, channel):
    scenario = network(antennas=2000, real=real, channel=channel)
    x, rows = channels(frames_of(scenario, users=[5, 9]))
    senders = torch.stack([each.bincount(minlength=16) for each in rows.T])
    expected = senders[..., None] * scenario.gains[scenario.row_location]
    assert senders.max() > 1
    assert_close(x.abs().square().unflatten(-1, (2, -1)).mean(-1), expected, rtol=0.15, atol=1e-12)


@pytest.mark.parametrize("hold", [False, True])
def test_fading_is_independent_between_slots_unless_it_is_held(hold):
    scenario = network(antennas=2000, channel=ura.Fading(shadowing_db=10))
    x, rows = channels(frames_of(scenario, users=[1, 0], hold_fading=hold))
    h = x[range(4), rows[0], :2000]
    gram = (h @ h.mH).abs()
    # Shadowing belongs to the user, so the power is the same in all slots either way.
    assert_close(gram / gram[0, 0], torch.ones(4, 4).double() if hold else torch.eye(4).double(), rtol=0, atol=0.12)


def test_the_number_of_users_is_fixed_or_poisson():
    def counts(**options):
        frames = frames_of(network(), **options)
        rng = ura._core.random.generator(0, "probe")
        return torch.tensor([frames._counts(rng).tolist() for _ in range(3000)]).double()

    traffic = torch.tensor([0.9, 0.7]).double().log() / torch.tensor(7 / 8).log()
    assert (counts(users=[2, 5]) == torch.tensor([2, 5])).all()
    assert (counts(users=7).sum(1) == 7).all()
    assert_close(counts(users=7).mean(0), 7 * traffic / traffic.sum(), rtol=0.05)
    for drawn, mean in (counts(), traffic), (counts(users=[1.5, 4], poisson=True), torch.tensor([1.5, 4.0]).double()):
        assert_close(drawn.mean(0), mean, rtol=0.1)
        assert_close(drawn.var(0), mean, rtol=0.15)
    assert frames_of(network(), users=0)[0].bits.shape == (0, CODE.bits)


@pytest.mark.parametrize("real", [False, True])
def test_eb_n0_is_the_energy_of_a_bit_over_the_noise_that_is_drawn(real):
    scenario = frame_scenario(network(antennas=200, real=real), CODE, users=[1, 2], ebn0_db=3, energy=4)
    unit = ura.GaussianCodebook(scenario, unit_norm=True)
    frames = FrameDataset(scenario, ura.DenseCodebook(2 * unit.matrix), CODE, users=0)
    n0 = frames[0].y.abs().square().mean() * (2 if real else 1)
    assert 4 * 4 / 6 / n0 == pytest.approx(10**0.3, rel=0.03)
    assert frames.ebn0_db == pytest.approx(3, abs=1e-4)
    assert scenario.activity.tolist() == pytest.approx([1 / 8, 15 / 64])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"users": -1}, "negative"),
        ({"users": 2.5}, "poisson=True"),
        ({"users": [1, 2, 3]}, "each of the 2 locations"),
        ({"users": 1e13}, "GB of memory"),
        ({"size": 0}, "size"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ura.TorchuraError, match=cause):
        frames_of(network(), **options)


def test_the_codebook_must_have_a_codeword_for_each_section():
    with pytest.raises(ura.TorchuraError, match="need 8 codewords"):
        frames_of(network(codewords=[8, 9]))
