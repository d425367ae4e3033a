"""The cone beam's projector, against exact chords, the fan beam, the plain back end and RTK."""

import importlib.metadata
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import ROOT, noise, relative_error
from tests.projection.cones import GRID, chords, cone, drawn, posed, random_projector
from torchmar.geometry import Layout
from torchmar.kernels import jit
from torchmar.projection import operators
from torchmar.projection.backends.cpu.cone import tiles
from torchmar.projection.backends.cpu.cone.windows import windows

PAIRS = (operators.project, operators.project_adjoint), (operators.backproject_adjoint, operators.backproject)
OVERHEAD = [[3 * view, 5, 200, 0, -2, -100, 1.3, 0.2, 0, -0.2, 1.4, 0.1] for view in range(8)]
BEAMS = {
    "flat": cone(views=8, start_deg=10),
    "arc": cone(views=8, detector="arc", source_to_center_mm=60, source_to_detector_mm=90, reverse_bins=True),
    "offset": cone(views=4, angles_deg=[-300, 45, 7, 190], center_bin=20.3, center_row=30.6, reverse_rows=True),
    "tilted": cone(views=8, tilt_deg=7, center_bin=28),
    "on its side": cone(views=8, tilt_deg=80),
    "helix": cone(views=8, arc_deg=720, feed_mm=15),
    "wobbling": posed(cone(views=8), wobble_mm=2, turn=0.05),
    "from overhead": torchmar.ConeBeam(rows=48, bins=64, poses=OVERHEAD),
}


@pytest.fixture(scope="module")
def volume():
    return drawn(GRID).float()


@pytest.mark.parametrize("name", BEAMS)
def test_projections_are_the_chords_of_ellipsoids(name, volume):
    found, expected = torchmar.Projector(BEAMS[name], GRID)(volume), chords(BEAMS[name])
    assert relative_error(found, expected) < 0.035  # nearly all of it at the rims
    assert relative_error(*(each[expected > 0.4] for each in (found, expected))) < 0.012


@pytest.mark.parametrize("detector", ["flat", "arc"])
@pytest.mark.parametrize(("rows", "slices"), [(1, 1), (9, 7)])
def test_the_middle_slice_is_the_fan_beams(detector, rows, slices):
    beam = cone(detector=detector, views=20, start_deg=3, arc_deg=-230, rows=rows, center_bin=30.2, reverse_bins=True)
    grid = GRID.replace(slices=slices, center_mm=(1.5, -1.0))
    whole, fan = torchmar.Projector(beam, grid), torchmar.Projector(beam.fan(), grid.plane())
    voxels, pixels = noise(*grid.shape), noise(*beam.shape)
    assert relative_error(whole(voxels)[:, rows // 2], fan(voxels[slices // 2])) < 1e-7
    assert relative_error(torchmar.FBP(whole)(pixels)[slices // 2], torchmar.FBP(fan)(pixels[:, rows // 2])) < 1e-7


def cases(seed):
    """Each map of a random layout, and something for it to map: sparse in a third of them."""
    projector = random_projector(seed)
    tensors = [noise(*shape, seed=seed).abs() for shape in (projector.image_shape, projector.sinogram_shape)]
    tensors = [each * (each > 2) if seed % 3 == 1 else each for each in tensors]
    for pair in PAIRS:
        yield [
            (lambda x, way, f=f: f(x, projector._layout, [0, 7, 1], way), x) for f, x in zip(pair, tensors, strict=True)
        ]


@pytest.mark.parametrize("seed", range(14))
def test_the_adjoints_are_exact_and_the_back_ends_agree(seed):
    for (there, voxels), (back, pixels) in cases(seed):
        found = {way: (there(voxels, way), back(pixels, way)) for way in ("numba", "torch")}
        for projections, volume in found.values():
            assert float((projections * pixels).sum()) == pytest.approx(float((volume * voxels).sum()), rel=1e-11)
        for ours, theirs in zip(*found.values(), strict=True):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-10 * theirs.max())


def check_float32(seed):
    for run, tensor in (each for pair in cases(seed) for each in pair):
        found, expected = run(tensor.float(), "numba"), run(tensor, "numba")
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-4 * expected.max())
        assert found.min() >= 0  # weighted SART divides by it


def test_float32_agrees_with_float64_on_every_path():
    paths = set()
    for seed in range(80):
        check_float32(seed)
        found = windows(Layout.from_text(random_projector(seed)._layout))
        paths.add(found and (found.upright, found.steep))
    assert len(paths) == 5


@pytest.mark.parametrize("turn", [0, 0.02])
@pytest.mark.parametrize(
    ("tilt_deg", "slice_mm", "rays"), [(1, 1, 1), (-1, 1.3, 1), (1, 1, 3), (-3, 1, 0.25), (15, 6, 1), (-15, 0.5, 1)]
)
def test_the_vector_kernels_serve_tall_tilted_detectors(tilt_deg, slice_mm, rays, turn):
    """Rays lean across several lines of voxels here, and lie far closer than the slices or far further apart."""
    beam = cone(views=5, start_deg=45, bins=48, source_to_center_mm=1000,
                source_to_detector_mm=1500, tilt_deg=tilt_deg)  # fmt: skip
    beam = posed(beam.replace(rows=round(400 * rays), row_mm=1.5 / rays), turn=turn)
    grid = torchmar.VolumeGrid(size=(19, 21), pixel_mm=1.0, slices=round(380 / slice_mm), slice_mm=slice_mm)
    layout = Layout(beam, grid)
    assert not windows(layout).upright
    for pair in PAIRS:
        for run, shape in zip(pair, (grid.shape, beam.shape), strict=True):
            tensor = noise(*shape).abs()
            found, expected = (run(each, layout.to_text(), [0, 5, 1], "numba") for each in (tensor.float(), tensor))
            torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-4 * expected.max())
            assert found.min() >= 0


@pytest.mark.parametrize("tilt_deg", [0, 3, 60])
def test_threads_subsets_and_groups_of_views_change_nothing(tilt_deg, volume, monkeypatch):
    projector = torchmar.Projector(cone(views=7, tilt_deg=tilt_deg), GRID)
    projections = projector(volume)
    back, threads, some = projector.adjoint(projections), torch.get_num_threads(), slice(1, None, 3)
    assert torch.equal(projector(volume, views=some), projections[some])
    others = projections.index_fill(0, torch.tensor([1, 4]), 0)
    assert relative_error(projector.adjoint(projections[some], views=some) + projector.adjoint(others), back) < 1e-6
    monkeypatch.setattr(tiles, "_PIXELS_AT_ONCE", 1)
    monkeypatch.setattr(jit, "_LEAST_SHARED", 0)
    torch.set_num_threads(3)
    try:
        assert torch.equal(projector(volume), projections)
        assert torch.equal(projector.adjoint(projections), back)
    finally:
        torch.set_num_threads(threads)


def test_a_volume_that_no_ray_meets_gives_zeros():
    projector = torchmar.Projector(cone(views=4), GRID.replace(center_mm=(0, 0, 90)))
    assert not projector(torch.ones(projector.image_shape)).any()
    for back in (projector.adjoint, torchmar.FBP(projector)):
        assert not back(torch.ones(projector.sinogram_shape)).any()


def test_torch_radon_refuses_a_cone():
    with pytest.raises(torchmar.InputError, match="takes no cone beam"):
        torchmar.Projector(cone(), GRID, backend="torch-radon")


@pytest.mark.skipif(
    not (os.environ.get("TORCHMAR_RTK") and any(importlib.metadata.distributions(name="itk-rtk"))),
    reason="RTK takes half a minute to import; install itk-rtk and set TORCHMAR_RTK=1",
)
@pytest.mark.parametrize("changes", [{}, {"center_bin": 33.2, "center_row": 21.7, "tilt_deg": 1.5, "arc_deg": -360}])
def test_it_agrees_with_rtk(changes, volume, tmp_path):
    projector = torchmar.Projector(cone(start_deg=11, **changes), GRID)
    projections, files = chords(projector.geometry).float(), [tmp_path / "given.npz", tmp_path / "found.npz"]
    given = {"poses": projector.geometry.vectors(), "volume": volume, "projections": projections, "threads": 1}
    np.savez(files[0], **given, **GRID.model_dump())
    subprocess.run([sys.executable, ROOT / "scripts" / "rtk_peer.py", *files], check=True)
    rtk, inner, body = (
        np.load(files[1]),
        (slice(2, -2),) * 3,
        volume > 0,
    )  # RTK's rays stop at the outer voxels' centres
    assert relative_error(projector(volume), rtk["forward"]) < 1e-5
    assert relative_error(projector.adjoint(projections)[inner], rtk["adjoint"][inner]) < 1e-4
    assert relative_error(torchmar.FBP(projector)(projections)[body], rtk["fdk"][body]) < 1e-3
