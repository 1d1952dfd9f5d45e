import pytest
import torch

import torchura as ura
from tests.helpers import assert_close
from torchura.system import Delays, PRACHCodebook
from torchura.system.codebooks.preambles import logical_roots


def occasion(**options):
    return ura.scenarios.prach(delays=Delays(), **options)


# Subcarriers 1 and 100 of preambles from MATLAB's 5G Toolbox, whose energy is 139².
@pytest.mark.parametrize(
    ("root_index", "shift", "preamble", "symbols"),
    [
        (7, 69, 63, [-3.15853914 + 11.35885692j, -10.77415177 - 4.78723863j]),
        (10, 12, 38, [1.32949809 + 11.71462483j, -11.57293125 + 2.25105803j]),
        (19, 6, 51, [-11.16235591 + 3.79497176j, 9.58493759 - 6.86505436j]),
        (7, 23, 59, [5.38805172 - 10.48660568j, 10.16558852 + 5.97166727j]),
    ],
)
def test_preambles_are_the_standards(root_index, shift, preamble, symbols):
    matrix = PRACHCodebook(occasion(), root_index, shift).matrix
    assert_close(139 * matrix[[1, 100], preamble], symbols, rtol=1e-6)


def test_roots_follow_the_logical_order_and_wrap():
    for length in (139, 571, 839, 1151):
        assert logical_roots(length).sort().values.tolist() == list(range(1, length))
    assert PRACHCodebook(occasion(codewords=4), root_index=136, shift=0).roots.tolist() == [69, 70, 1, 138]
    assert logical_roots(839)[[0, 1, 22, 837]].tolist() == [129, 710, 1, 610]


def test_shifts_of_a_root_are_orthogonal_and_other_roots_are_evenly_correlated():
    matrix = PRACHCodebook(occasion(length=839), root_index=22, shift=26).matrix
    same_root = torch.block_diag(*[torch.ones(32, 32)] * 2)
    assert_close((matrix.mH @ matrix).abs(), torch.eye(64) + (1 - same_root) / 839**0.5, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ({"length": 128}, {}, "139, 571, 839 or 1151"),
        ({}, {"shift": 15, "restricted": True}, "only length 839"),
        ({}, {"root_index": 138}, "at most 137"),
        ({}, {"shift": 140}, "at most the length"),
        ({"codewords": 139}, {}, "has 138 preambles"),
    ],
)
def test_what_the_standard_lacks_is_refused(sizes, options, message):
    with pytest.raises(ura.TorchuraError, match=message):
        PRACHCodebook(occasion(**sizes), **options)


@pytest.mark.parametrize(("root_index", "shift"), [(384, 15), (100, 22), (700, 18), (0, 237), (450, 36)])
def test_a_carrier_error_of_one_subcarrier_moves_no_restricted_preamble_into_a_window(root_index, shift):
    codebook = PRACHCodebook(occasion(length=839), root_index, shift, restricted=True)
    for root in codebook.roots.unique():
        preambles = codebook.matrix[:, codebook.roots == root]
        for error in (-1, 1):
            correlation = torch.fft.ifft(preambles.conj()[:, :, None] * preambles.roll(error, 0)[:, None], dim=0)
            assert 839 * correlation[torch.arange(1 - shift, shift)].abs().max() < 1e-3


# The root and the cyclic shift of a preamble, from srsRAN's generator.
@pytest.mark.parametrize(
    ("root_index", "shift", "preamble", "root", "cyclic_shift"),
    [(384, 15, 37, 19, 15), (100, 22, 9, 721, 0), (700, 18, 21, 521, 410)],
)
def test_restricted_preambles_are_the_standards(root_index, shift, preamble, root, cyclic_shift):
    codeword = PRACHCodebook(occasion(length=839), root_index, shift, restricted=True).matrix[:, preamble]
    n = torch.arange(839.0, dtype=torch.float64) + cyclic_shift
    assert_close(839 * torch.fft.ifft(codeword), torch.exp(-1j * torch.pi * root * n * (n + 1) / 839), rtol=1e-5)


def test_doubtful_shifts_get_a_warning():
    with pytest.warns(ura.TorchuraWarning, match="not a value of N_CS"):
        PRACHCodebook(occasion(), shift=20)
    with pytest.warns(ura.TorchuraWarning, match="cannot be told from an early one"):
        PRACHCodebook(ura.scenarios.prach(), shift=8)
