import pytest
import torch

import torchmar
from tests.helpers import noise
from torchmar.kernels.smoothing import smooth_weighted


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("bins", [2, 3, 4, 7, 16, 37])
def test_it_solves_the_normal_equations(bins, tracked):
    values, weights = noise(2, 3, bins), noise(2, 3, bins, seed=1).exp() ** 3
    differences = torch.eye(bins, dtype=torch.float64).diff(dim=0)
    expected = torch.linalg.solve(weights.diag_embed() + differences.T @ differences, weights * values)
    torch.testing.assert_close(smooth_weighted(values.requires_grad_(tracked), weights), expected, rtol=1e-5, atol=1e-6)


def test_all_or_nothing_weights_are_linear_interpolation():
    values, trace = noise(3, 300, dtype=torch.float32), torch.zeros(3, 300, dtype=torch.bool)
    trace[0, 40:200] = trace[1, :9] = trace[2, 290:] = True
    torch.testing.assert_close(smooth_weighted(values, 1e7 * ~trace), torchmar.LI()(values, trace), rtol=0, atol=1e-4)


def test_a_view_without_weights_asks_for_nothing():
    assert not smooth_weighted(noise(2, 9), torch.zeros(2, 9)).any()


def test_gradients_match_finite_differences():
    assert torch.autograd.gradcheck(smooth_weighted, (noise(2, 6).requires_grad_(), noise(2, 6).exp().requires_grad_()))
