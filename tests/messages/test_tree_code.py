import itertools

import pytest
import torch

import torchura as ura
from torchura.messages import TreeCode


def all_messages(code):
    return torch.tensor(list(itertools.product([False, True], repeat=code.bits)))


def test_the_benchmark_code_carries_96_bits_in_32_sections():
    code = TreeCode(section_bits=12, parity=[0] + [9] * 28 + [12] * 3, seed=0)
    index = code.encode(torch.rand(5, 7, 96, generator=torch.Generator().manual_seed(0)) < 0.5)
    assert (code.bits, index.shape) == (96, (5, 7, 32))
    assert 0 <= index.min() <= index.max() < 4096


@pytest.mark.parametrize("parity", [[0], [0, 0, 4], [0, 4, 1, 3, 4]])
def test_a_section_is_its_message_bits_and_then_linear_checks_on_earlier_ones(parity):
    code = TreeCode(4, parity, seed=3)
    bits = all_messages(code)
    index, start = code.encode(bits), 0
    for section, checks in enumerate(parity):
        own = bits[:, start : start + 4 - checks]
        assert (index[:, section] >> checks).equal((own * 2 ** torch.arange(3 - checks, -1, -1)).sum(1))
        earlier = bits & (torch.arange(code.bits) < start)
        assert (index[:, section] % 2**checks).equal(code.encode(earlier)[:, section])
        start += 4 - checks
    assert code.encode(bits ^ bits.roll(5, 0)).equal(index ^ index.roll(5, 0))
    assert code._bits_of(index).equal(bits)


def test_the_checks_follow_the_seed_and_are_uniform():
    bits = torch.eye(24)
    first, again, other = (TreeCode(12, [0, 0] + [12] * 20, seed).encode(bits)[:, 2:] for seed in (1, 1, 2))
    assert first.equal(again)
    assert not first.equal(other)
    assert (first[..., None] >> torch.arange(12) & 1).float().mean() == pytest.approx(0.5, abs=0.03)


def test_the_mean_number_of_wrong_paths_is_that_of_a_count():
    code, generator = TreeCode(5, [0, 3, 3, 4]), torch.Generator().manual_seed(0)
    index = code.encode(all_messages(code))
    active = torch.rand(4000, 4, 32, generator=generator) < 0.2
    active[:, 0] = False
    active[:, range(4), index[77]] = True
    wrong = active[:, range(4), index].all(-1).sum(1) - 1
    assert wrong.float().mean() == pytest.approx(code._wrong_paths(0.2)[-1], rel=0.25)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: TreeCode(0, [0]), "section_bits"),
        (lambda: TreeCode(4, []), "list the parity bits"),
        (lambda: TreeCode(4, 2), "list the parity bits"),
        (lambda: TreeCode(4, [0, 5]), r"parity\[1\] is 5"),
        (lambda: TreeCode(4, [0, -1]), r"parity\[1\] is -1"),
        (lambda: TreeCode(4, [0, 1.5]), "whole"),
        (lambda: TreeCode(4, [2, 2]), "start with 0"),
        (lambda: TreeCode(4, [0, 4]).encode([1, 0]), r"\[..., 4\]"),
        (lambda: TreeCode(4, [0, 4]).encode([1, -1, 1, 1]), "0 and 1"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ura.TorchuraError, match=cause):
        call()
