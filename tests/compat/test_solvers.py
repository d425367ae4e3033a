"""torch-radon's solvers, against dense linear algebra."""

import types

import pytest
import torch

from tests.helpers import noise, relative_error
from torchmar.compat.torch_radon import ParallelBeam
from torchmar.compat.torch_radon.solvers import Landweber, cg, cgne

MATRIX = noise(9, 4)
OPERATOR = types.SimpleNamespace(forward=lambda x: MATRIX @ x, backward=lambda y: MATRIX.T @ y)


def test_cg_solves_each_item_however_small():
    normal, y = MATRIX.T @ MATRIX, noise(3, 1, 4, 4) * torch.tensor([1, 1e-9, 0]).reshape(3, 1, 1, 1)
    start = torch.zeros_like(y)
    x, residuals = cg(lambda each: normal @ each, start, y.requires_grad_(), lambda _, left: left.norm(), tol=1e-10)
    expected = torch.linalg.solve(normal, y)
    assert max(map(relative_error, x[:2].detach(), expected[:2].detach())) < 1e-9
    assert not x[2].any()
    assert not start.any()
    assert len(residuals) == 4  # as many as the matrix has eigenvalues
    assert torch.autograd.grad(x.sum(), y)[0].isfinite().all()


def test_cgne_and_landweber_find_the_least_squares():
    y, start, landweber = noise(9, 4, seed=1), torch.zeros(4, 4, dtype=torch.float64), Landweber(OPERATOR)
    expected, alpha = torch.linalg.lstsq(MATRIX, y).solution, 2 / float(torch.linalg.matrix_norm(MATRIX, 2)) ** 2
    assert relative_error(cgne(OPERATOR, start, y, tol=1e-10), expected) < 1e-9
    assert relative_error(landweber.run(start, y, 0.9 * alpha, iterations=400), expected) < 1e-6
    single = types.SimpleNamespace(forward=lambda x: MATRIX.float() @ x, backward=lambda y: MATRIX.T.float() @ y)
    assert Landweber(single).estimate_alpha(4, "cpu") == pytest.approx(alpha, rel=1e-3)
    x, least = Landweber(OPERATOR, torch.relu, grad=True).run(start, y.requires_grad_(), alpha / 2, 3, torch.min)
    assert x.requires_grad
    assert least == [0, 0, 0]


def test_cgne_reconstructs_with_a_transform():
    image = torch.outer(torch.hann_window(16), torch.hann_window(16))
    sinogram = ParallelBeam(24, (0, torch.pi, 30)).forward(image)
    x, sums = cgne(ParallelBeam(24, (0, torch.pi, 30)), torch.zeros(16, 16), sinogram, torch.sum, max_iter=12)
    assert relative_error(x, image) < 0.01
    assert len(sums) <= 12
