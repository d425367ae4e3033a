import pytest
import torch

import torchmar
from tests.helpers import noise
from torchmar.completion.smoothing import smooth_by_trust


@pytest.mark.parametrize("bins", [2, 3, 4, 7, 16, 37])
def test_it_solves_the_normal_equations(bins):
    values, trust = noise(2, 3, bins), noise(2, 3, bins, seed=1).exp() ** 3
    differences = torch.eye(bins, dtype=torch.float64).diff(dim=0)
    expected = torch.linalg.solve(trust.diag_embed() + differences.T @ differences, trust * values)
    torch.testing.assert_close(smooth_by_trust(values, trust), expected, rtol=1e-5, atol=1e-6)


def test_all_or_nothing_trust_is_linear_interpolation():
    values, trace = noise(3, 300, dtype=torch.float32), torch.zeros(3, 300, dtype=torch.bool)
    trace[0, 40:200] = trace[1, :9] = trace[2, 290:] = True
    torch.testing.assert_close(smooth_by_trust(values, 1e7 * ~trace), torchmar.LI()(values, trace), rtol=0, atol=1e-4)


def test_a_view_without_trust_asks_for_nothing():
    assert not smooth_by_trust(noise(2, 9), torch.zeros(2, 9)).any()


def test_gradients_match_finite_differences():
    assert torch.autograd.gradcheck(smooth_by_trust, (noise(2, 6).requires_grad_(), noise(2, 6).exp().requires_grad_()))
