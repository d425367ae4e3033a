import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import KINDS, ROOT, awkward_projector, beam, noise, relative_error, soft_edged, tiny_projector
from torchmar.simulation.shapes import Ellipse

BACKENDS = ["torch", "numba"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reverse", [False, True])
def test_a_dot_lands_where_the_contract_says(kind, reverse):
    geometry = beam(
        kind, views=8, bins=160, bin_mm=1.0, start_deg=20, arc_deg=-360, center_bin=75.25, reverse_bins=reverse
    )
    image = torch.zeros(41, 61)
    image[9:12, 44:47] = 1  # 15 pixels right of the image's centre, and 10 above
    x, y = 15 * 1.5 + 4, 10 * 1.5 - 7
    sinogram = torchmar.Projector(geometry, torchmar.ImageGrid(size=(41, 61), pixel_mm=1.5, center_mm=(4, -7)))(image)
    b = np.radians(20 - 45 * np.arange(8))
    across, along = y * np.cos(b) - x * np.sin(b), 400 - x * np.cos(b) - y * np.sin(b)
    bins = {"parallel": across, "flat": 400 * across / along, "arc": 400 * np.arctan(across / along)}[kind]
    centroids = (sinogram * torch.arange(160)).sum(-1) / sinogram.sum(-1)
    np.testing.assert_allclose(centroids, 75.25 + (-bins if reverse else bins), atol=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_an_ellipse_projects_to_its_chords(kind, backend):
    geometry, grid = beam(kind, views=20), torchmar.ImageGrid(size=(220, 260), pixel_mm=0.5, center_mm=(5, 3))
    parts = soft_edged(Ellipse(center_mm=(10, -5), radii_mm=(45, 25), angle_deg=30))
    image = torch.tensor(np.mean([part.coverage(grid, 2) for part in parts], 0)).float()
    found = torchmar.Projector(geometry, grid, backend=backend)(image)
    assert relative_error(found, np.mean([part.chords_cm(geometry) for part in parts], 0)) < 2e-3


@pytest.mark.parametrize("kind", ["parallel", "flat"])
def test_it_agrees_with_astra(kind):
    astra = pytest.importorskip("astra")
    geometry, grid = beam(kind, views=45, bins=100, bin_mm=1.5), torchmar.ImageGrid(size=(64, 80), pixel_mm=1.5)
    x, y = grid.coordinates_mm()
    image = np.exp(-((x - 15) ** 2 + 2 * (y - 10) ** 2) / 300).astype(np.float32)
    angles = geometry.view_angles() + np.pi / 2  # ASTRA's source starts below the image, and ours to its right
    if kind == "parallel":
        rays, model, tolerance = astra.create_proj_geom("parallel", 1.0, 100, angles), "linear", 1e-4
    else:
        rays = astra.create_proj_geom("fanflat", 1.75, 100, angles, 400 / 1.5, 300 / 1.5)
        model, tolerance = "line_fanflat", 1e-2  # it takes pixels as squares, where we interpolate
    peer = astra.create_projector(model, rays, astra.create_vol_geom(64, 80))
    expected = astra.create_sino(image, peer)[1] * 0.15
    projector = torchmar.Projector(geometry, grid)
    assert relative_error(projector(torch.tensor(image)), expected) < tolerance
    back = astra.create_backprojection(expected, peer)[1] * 0.15
    assert relative_error(projector.adjoint(torch.tensor(expected)), back) < 3 * tolerance


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_adjoint_is_exact(kind, backend):
    projector = awkward_projector(kind, backend)
    image, sinogram = noise(*projector.image_shape), noise(*projector.sinogram_shape, seed=1)
    there, back = (projector(image) * sinogram).sum(), (image * projector.adjoint(sinogram)).sum()
    assert abs(there - back) < 1e-12 * abs(there)


def random_projectors(seed):
    """Rays from far sparser to far denser than pixels, and sources from near to far."""
    random = np.random.default_rng(seed)
    size = random.integers(1, 90, 2)
    grid = torchmar.ImageGrid(size=size, pixel_mm=1.0, center_mm=random.uniform(-20, 20, 2).tolist())
    spacing, kind = np.exp(random.uniform(-2.5, 2.5)), KINDS[seed % 3]
    distance = grid.radius_mm + random.choice([3, 141, 600])
    bins = int(np.clip(random.uniform(0.5, 2) * grid.radius_mm / spacing, 2, 1.5 * distance / spacing + 1))
    more = {} if kind == "parallel" else {"source_to_center_mm": distance, "source_to_detector_mm": 1.75 * distance}
    geometry = beam(
        kind, bins=max(bins, 2), bin_mm=spacing, angles_deg=[0, 45, 270, *random.uniform(0, 360, 5)],
        center_bin=random.uniform(0.3, 0.6) * (bins - 1), reverse_bins=bool(seed % 2), **more,
    )  # fmt: skip
    return [torchmar.Projector(geometry, grid, backend=backend) for backend in ("numba", "torch")]


def check_against_reference(seed, dtype, tolerance):
    fast, reference = random_projectors(seed)
    image, sinogram = noise(2, *fast.image_shape, seed=seed), noise(2, *fast.sinogram_shape, seed=seed)
    image[1, : image.shape[1] // 2] = image[1, :, image.shape[2] // 3 :] = 0  # kernels skip empty regions
    for ours, theirs, given in (
        (fast, reference, image),
        (fast.adjoint, reference.adjoint, sinogram),
        (torchmar.FBP(fast), torchmar.FBP(reference), sinogram),
    ):
        expected = theirs(given)
        torch.testing.assert_close(
            ours(given.to(dtype)).double(), expected, rtol=0, atol=tolerance * expected.abs().max()
        )


@pytest.mark.parametrize("seed", range(45))
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-7)])
def test_the_kernels_agree_with_the_reference(seed, dtype, tolerance):
    check_against_reference(seed, dtype, tolerance)


def check_quarter_turns(seed):
    """A full turn about a square, centred grid. The sizes take one band or two, and rays run along its edges."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, start_deg = (1, 2, 7, 41, 64, 131)[seed % 6], rng.choice([0, 45, rng.uniform(0, 360)])
    geometry = beam(
        kind, views=48, arc_deg=rng.choice([360, -360]), start_deg=start_deg, center_bin=rng.uniform(30, 40)
    )
    grid = torchmar.ImageGrid(size=size, pixel_mm=rng.uniform(40, 120) / size)
    fast, reference = (torchmar.Projector(geometry, grid, backend=backend) for backend in BACKENDS)
    for views in (slice(None), slice(1, None, 3)):
        images = noise(4, size, size, seed=seed)
        images[1, 1:] = 0  # a sparse image among full ones
        sinograms = reference(images, views=views)
        assert relative_error(fast(images.float(), views=views), sinograms) < 1e-5
        back = reference.adjoint(sinograms, views=views)
        assert relative_error(fast.adjoint(sinograms.float(), views=views), back) < 1e-4


@pytest.mark.parametrize("seed", range(18))
def test_the_kernels_for_quarter_turns_agree_with_the_reference(seed):
    check_quarter_turns(seed)


@pytest.mark.parametrize(("processor", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_the_kernels_agree_on_lesser_processors(processor, features):
    from torchmar.kernels.lanes import CAN_LOOK_UP

    if features and not CAN_LOOK_UP:
        pytest.skip("this processor has no AVX2")
    program = (
        "import torch; from tests.projection import test_projector as tests\n"
        f"from torchmar.kernels.lanes import CAN_LOOK_UP, COUNT; assert (COUNT, CAN_LOOK_UP) == (8, {bool(features)})\n"
        "for seed in range(20): tests.check_against_reference(seed, torch.float32, 2e-4)\n"
        "for seed in range(18): tests.check_quarter_turns(seed)\n"
        "from tests.physics import test_models as models\n"
        "models.test_the_fused_sum_over_energies_is_logsumexp_for_any_number_of_rays(37)"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features, "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, cwd=ROOT, check=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("views", "arc_deg"), [(24, 360), (24, -360), (22, 360), (24, 300)])
def test_sharing_weights_among_quarter_turns_or_a_batch_changes_nothing(kind, views, arc_deg):
    geometry = beam(kind, views=views, arc_deg=arc_deg, start_deg=7, center_bin=33.3)
    fast, reference = (
        torchmar.Projector(geometry, torchmar.ImageGrid(size=41, pixel_mm=2), backend=b) for b in BACKENDS
    )
    sinograms, every_other = noise(5, views, 72), slice(1, None, 2)
    assert relative_error(fast.adjoint(sinograms.float()), reference.adjoint(sinograms)) < 1e-5
    found = torchmar.FBP(fast)(sinograms[:, every_other].float(), views=every_other)
    assert relative_error(found, torchmar.FBP(reference)(sinograms[:, every_other], views=every_other)) < 1e-5
    assert torch.equal(fast.adjoint(sinograms.float())[2], fast.adjoint(sinograms[2].float()))


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoint_of_one_ray_is_never_negative_and_stays_beside_it(kind):
    """Weighted SART divides by it where the weights span many decades."""
    geometry, grid = beam(kind, views=16, bins=200, bin_mm=0.7, start_deg=0.3), torchmar.ImageGrid(size=90, pixel_mm=1)
    fast, reference = (torchmar.Projector(geometry, grid, backend=backend) for backend in BACKENDS)
    rays = torch.zeros(16, 16, 200)
    rays[range(16), range(16), range(60, 140, 5)] = 1
    found, expected = fast.adjoint(rays), reference.adjoint(rays.double())
    assert found.min() == 0
    assert (found[expected == 0] > 0).sum() <= 2  # where a pixel lies a rounding error from the ray's reach
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=3e-5 * expected.max())


def test_the_result_does_not_depend_on_the_threads():
    projector, threads = (
        torchmar.Projector(beam("arc"), torchmar.ImageGrid(size=130, pixel_mm=1)),
        torch.get_num_threads(),
    )
    image = noise(130, 130, dtype=torch.float32)
    try:
        torch.set_num_threads(2)
        many = projector.adjoint(projector(image))
        assert torch.get_num_threads() == 2
        torch.set_num_threads(1)
        assert torch.equal(projector.adjoint(projector(image)), many)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batches_and_subsets_are_slices_of_the_whole(dtype):
    projector, views = awkward_projector("arc"), slice(1, None, 3)
    images = noise(2, 3, *projector.image_shape, dtype=dtype)
    sinograms = projector(images)
    assert torch.equal(sinograms[1, 2], projector(images[1, 2]))
    assert torch.equal(sinograms[..., views, :], projector(images, views=views))
    masked = torch.zeros_like(sinograms)
    masked[..., views, :] = sinograms[..., views, :]
    torch.testing.assert_close(projector.adjoint(sinograms[..., views, :], views=views), projector.adjoint(masked))


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    projector = tiny_projector(kind)
    assert torch.autograd.gradcheck(projector, noise(*projector.image_shape).requires_grad_())
    for operator in (projector.adjoint, torchmar.FBP(projector)):
        assert torch.autograd.gradcheck(operator, noise(*projector.sinogram_shape).requires_grad_())


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (torch.zeros(9, 8), "swap its last two axes"),
        (torch.zeros(8), r"not \(\.\.\., 8, 9\)"),
        (torch.zeros(8, 9, dtype=torch.int32), r"\.float\(\)"),
        (np.zeros((8, 9)), "torch.as_tensor"),
    ],
)
def test_a_wrong_image_says_how_to_fix_it(image, message):
    with pytest.raises(torchmar.InputError, match=message):
        tiny_projector()(image)
