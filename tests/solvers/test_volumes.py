import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import noise
from torchmar.kernels.large_filters import along
from torchmar.kernels.smoothing import smooth_area
from torchmar.solvers.shrinkage import shrink


def literal_tv(volume, aspect, epsilon):
    total, (slices, height, width) = 0, volume.shape
    for k, i, j in np.ndindex(volume.shape):
        here = volume[k, i, j]
        steps = volume[k, min(i + 1, height - 1), j] - here, volume[k, i, min(j + 1, width - 1)] - here
        deeper = aspect * (volume[min(k + 1, slices - 1), i, j] - here)
        total = total + (steps[0] ** 2 + steps[1] ** 2 + deeper**2 + epsilon**2) ** 0.5
    return total


@pytest.mark.parametrize("slices", [1, 3])
def test_tv_of_volumes_is_the_literal_sum_and_has_its_gradient(slices):
    volumes, penalty = noise(2, slices, 4, 5).requires_grad_(), torchmar.TotalVariation(epsilon=0.1, aspect=0.4)
    expected = torch.stack([literal_tv(volume, 0.4, 0.1) for volume in volumes])
    torch.testing.assert_close(penalty(volumes), expected)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), volumes) for each in (penalty(volumes), expected)))
    assert torch.autograd.gradgradcheck(penalty, (volumes[:1, :2, :2, :3],))


def test_shrinking_a_step_along_z_moves_each_side_as_the_formula_says():
    volume, dual = torch.zeros(1, 8, 3, 4), None
    volume[:, 4:] = 1
    for _ in range(40):
        result, dual = shrink(volume, torch.full((1, 1, 1, 1), 0.4), dual, 0.5)
    torch.testing.assert_close(result, volume + (1 - 2 * volume) * 0.4 * 0.5 / 4, atol=1e-3, rtol=0)


def test_the_kernels_agree_with_the_formulas_that_autograd_follows():
    volumes, strengths = noise(2, 4, 5, 6), torch.tensor([0.3, 0.1]).double().reshape(2, 1, 1, 1)
    tracked = volumes.clone().requires_grad_()
    torch.testing.assert_close(shrink(volumes, strengths, None, 1.7), shrink(tracked, strengths, None, 1.7))
    weights = noise(2, 4, 5, 6, seed=1).exp()
    torch.testing.assert_close(smooth_area(volumes, weights), smooth_area(tracked, weights))


@pytest.mark.parametrize("dim", [-3, -2, -1])
def test_the_filters_for_large_tensors_are_scipys(dim):
    values, taps = noise(5, 50, 60, dtype=torch.float32), (0.1, 0.2, 0.4, 0.2, 0.1)
    expected = ndimage.correlate1d(values.numpy(), taps, dim, mode="nearest")
    np.testing.assert_allclose(along(values, taps, dim, greatest=False), expected, atol=1e-6)
    for each in (values, values > 1):
        expected = ndimage.maximum_filter1d(each.numpy(), 5, dim, mode="nearest")
        assert np.array_equal(along(each, taps, dim, greatest=True), expected)
