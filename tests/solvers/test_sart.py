import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import noise, tiny_projector
from torchmar.solvers import superiorization

ENERGIES, WEIGHTS = np.array([40.0, 60, 80, 110]), np.array([1.0, 3, 2, 1])
NAMES, EPSILON, DECAY = ["soft-tissue", "bone", "titanium"], 1e-3, 0.8
PROJECTOR = tiny_projector()
MODEL = torchmar.PolyenergeticProjector(PROJECTOR, torchmar.Spectrum(ENERGIES, WEIGHTS), NAMES)


def problem(seed=0):
    """Noisy readings, their weights, and a prior."""
    image = torch.full((8, 9), 0.2, dtype=torch.float64)
    image[2:4, 1 + seed : 3 + seed], image[5, 6] = 0.45, 2.0
    counts = np.random.default_rng(seed).poisson(1e4 * (-MODEL(image)).exp().numpy()).astype(float)
    return torch.tensor(np.log(1e4 / counts)), torch.tensor(np.sqrt(counts)), image + 0.02 * noise(8, 9, seed=seed)


def solver(*, polyenergetic=True, penalty=None, **options):
    steering = penalty and torchmar.Superiorization(penalty, perturbations=3, decay=DECAY)
    options = {"subsets": 3, "iterations": 4} | options
    return torchmar.BlockSART(MODEL if polyenergetic else PROJECTOR, superiorization=steering, **options)


def pics(alpha=0.4):
    return torchmar.PriorImagePenalty(alpha=alpha, base=torchmar.TotalVariation(epsilon=EPSILON))


def algorithm_4(b, root_w, x, prior, *, polyenergetic, superiorized, tolerance=0.0, iterations=4):
    """The paper, line by line, with dense matrices and a derivative taken by hand."""
    a = PROJECTOR(torch.eye(72, dtype=torch.float64).reshape(72, 8, 9)).reshape(72, -1).T.numpy()
    difference = [np.eye(n, k=1) - np.diag([1.0] * (n - 1) + [0.0]) for n in (8, 9)]
    down, right = np.kron(difference[0], np.eye(9)), np.kron(np.eye(8), difference[1])
    levels = np.array([0, *(torchmar.attenuation(name) for name in NAMES)])
    curves = np.array([0 * ENERGIES, *(torchmar.attenuation(name, ENERGIES) for name in NAMES)])

    def project(x):
        if not polyenergetic:
            return a @ x
        m = np.clip(np.searchsorted(levels, x) - 1, 0, 2)
        mu = (levels[m + 1] - x)[:, None] * curves[m] + (x - levels[m])[:, None] * curves[m + 1]
        mu = np.where(x[:, None] > levels[3], x[:, None] / levels[3] * curves[3], mu / np.diff(levels)[m, None])
        return np.log(WEIGHTS.sum() / (np.exp(-a @ mu) @ WEIGHTS))

    def tv(x):
        lengths = np.sqrt((down @ x) ** 2 + (right @ x) ** 2 + EPSILON**2)
        return lengths.sum(), down.T @ (down @ x / lengths) + right.T @ (right @ x / lengths)

    def phi(x):
        return [0.4 * own + 0.6 * relative for own, relative in zip(tv(x), tv(x - prior), strict=True)]

    ell, i, rejected = -1, 0, 0
    while np.linalg.norm(project(x) - b) >= tolerance and i < iterations:
        bound = phi(x)[0]
        for _ in range(3 * superiorized):
            v = -phi(x)[1] / np.linalg.norm(phi(x)[1])
            while True:
                ell += 1
                z = x + DECAY**ell * v
                if phi(z)[0] <= bound:
                    x = z
                    break
                rejected += 1
        for w in range(3):
            rows = (np.arange(len(b)) // 14 % 3 == w) & (a.sum(1) > 0)
            m, d = 1 / a[rows].sum(1), 1 / (root_w[rows, None] * a[rows]).sum(0)
            x = x - d * (a[rows].T @ (m * root_w[rows] * (project(x) - b)[rows]))
        x, i = np.maximum(x, 0), i + 1
    return x.reshape(8, 9), i, rejected


@pytest.mark.parametrize("polyenergetic", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("superiorized", [False, True])
def test_it_is_the_papers_algorithm(polyenergetic, weighted, superiorized):
    sinogram, weights, prior = problem()
    weights = weights if weighted else torch.ones_like(weights)
    flat = [each.flatten().numpy() for each in (sinogram, weights, prior, prior)]
    expected, _, rejected = algorithm_4(*flat, polyenergetic=polyenergetic, superiorized=superiorized)
    told = []
    found = solver(polyenergetic=polyenergetic, penalty=pics() if superiorized else None)(
        sinogram, weights=weights if weighted else None, start=prior, prior=prior, callback=told.append
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert sum(int(each.scalars.get("rejected", 0)) for each in told) == rejected
    assert bool(rejected) == superiorized


def test_each_item_stops_when_its_residual_is_small():
    items, told = [problem(seed) for seed in range(3)], []
    sinograms, weights, priors = (torch.stack(part) for part in zip(*items, strict=True))
    starts = priors * torch.tensor([0, 0.7, 1])[:, None, None]
    found = solver(tolerance=0.5, iterations=50)(sinograms, weights=weights, start=starts, callback=told.append)
    counts = []
    for item in range(3):
        flat = [each[item].flatten().numpy() for each in (sinograms, weights, starts, priors)]
        expected, count, _ = algorithm_4(*flat, polyenergetic=True, superiorized=False, tolerance=0.5, iterations=50)
        np.testing.assert_allclose(found[item], expected, atol=1e-10)
        counts.append(count)
    assert min(counts) < max(counts) == len(told) < 50


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_each_item_of_a_batch_gets_the_result_it_would_get_alone(dtype, as_on_a_gpu, monkeypatch):
    items = [[part.to(dtype) for part in problem(seed)] for seed in range(4)]
    items[1][2], told = items[1][2] * 0 + 0.2, []
    run = solver(penalty=pics())
    alone = torch.stack([run(b, weights=w, start=prior, prior=prior) for b, w, prior in items])
    if as_on_a_gpu:  # trials then come in rounds, and items that are done sit them out
        monkeypatch.setattr(superiorization, "is_plain_cpu", lambda _: False)
    b, w, prior = (torch.stack(part).unflatten(0, (2, 2)) for part in zip(*items, strict=True))
    together = run(b, weights=w, start=prior, prior=prior, callback=told.append)
    torch.testing.assert_close(together.flatten(0, 1), alone)
    assert len(sum(each.scalars["rejected"] for each in told).unique()) > 1


def test_any_differentiable_penalty_steers():
    def roughness(image):
        return image.diff(dim=-1).square().sum((-2, -1))

    sinogram = problem()[0]
    assert roughness(solver(penalty=roughness)(sinogram)) < 0.9 * roughness(solver()(sinogram))
    with pytest.raises(torchmar.InputError, match="one number an image"):
        solver(penalty=torch.sum)(sinogram.expand(2, -1, -1))


def test_the_search_is_bounded():
    image, calls = noise(8, 9), []

    def never_lower(moved):
        calls.append(1)
        return moved.sum() + (moved != image).any() * 1e9

    result = torchmar.Superiorization(never_lower, max_trials=25)(image, torch.tensor(-1))
    assert torch.equal(result.image, image)
    assert result.rejected == 25 >= len(calls) - 2


def test_rays_without_counts_are_left_out():
    sinogram, weights, _ = problem()
    dead = noise(12, 14) > 1
    found = solver(penalty=torchmar.TotalVariation())(sinogram.masked_fill(dead, torch.inf), weights=weights)
    expected = solver(penalty=torchmar.TotalVariation())(sinogram + 50 * dead, weights=weights * ~dead)
    assert found.isfinite().all()
    torch.testing.assert_close(found, expected)


def test_a_flat_image_stays_flat():
    flat = torch.full((8, 9), 0.2, dtype=torch.float64)
    found = solver(penalty=torchmar.TotalVariation(), iterations=1)(MODEL(flat), start=flat)
    torch.testing.assert_close(found, flat)
    assert not solver(penalty=torchmar.TotalVariation())(torch.zeros(12, 14), weights=torch.zeros(12, 14)).any()


def test_more_subsets_than_views_are_refused():
    with pytest.raises(torchmar.InputError, match="subsets = 13 should be between 1 and 12"):
        solver(subsets=13)
