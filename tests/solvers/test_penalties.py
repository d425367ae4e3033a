import math

import pytest
import torch

import torchmar
from tests.helpers import noise


def test_tv_of_a_step_is_its_height_times_its_length():
    image = torch.zeros(2, 5, 7, dtype=torch.float64)
    image[0, :, 3:], image[1, 2, 2] = 2.0, 1.0
    assert torchmar.TotalVariation(epsilon=1e-12)(image).tolist() == pytest.approx([10, 2 + math.sqrt(2)])


@pytest.mark.parametrize("shape", [(2, 5, 7), (1, 6), (6, 1)])
def test_tv_has_first_and_second_derivatives(shape):
    penalty, image = torchmar.TotalVariation(epsilon=0.1), noise(*shape).requires_grad_()
    assert torch.autograd.gradcheck(penalty, image)
    assert torch.autograd.gradgradcheck(penalty, image)


def test_the_fused_kernel_is_the_plain_formula():
    penalty, images = torchmar.TotalVariation(), noise(3, 40, 50, dtype=torch.float32).requires_grad_()
    gradients, values = torch.vmap(torch.func.grad_and_value(penalty))(images)  # transforms take the plain formula
    torch.testing.assert_close(penalty(images), values)
    torch.testing.assert_close(torch.autograd.grad(penalty(images).sum(), images)[0], gradients)


def test_alpha_outside_its_range_is_refused():
    with pytest.raises(torchmar.InputError, match="between 0 and 1"):
        torchmar.PriorImagePenalty(alpha=1.5)


def test_a_monotone_search_shortens_steps_that_have_stopped_helping():
    image, tv = 0.01 * noise(24, 24), torchmar.TotalVariation()
    first, latest = (
        torchmar.Superiorization(tv, perturbations=30, decay=0.9, step=0.5, monotone=monotone)(image, torch.tensor(-1))
        for monotone in (False, True)
    )
    assert latest.rejected > first.rejected
    assert tv(latest.image) < tv(image)
