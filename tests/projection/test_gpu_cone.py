"""The Triton kernels for cone beams: their bounds, and their compiled code. ``test_gpu.py`` runs them."""

import re

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchmar
from tests.projection.ptx import compiled, count, loops
from torchmar.geometry import Layout
from torchmar.projection.backends import reference_cone

pytest.importorskip("triton")


def cone_layout(shape, turn=None, slice_mm=1.1, **fields):
    """Nothing square or centred. ``turn`` tips the whole orbit over."""
    fields = {"source_to_center_mm": 60, "source_to_detector_mm": 90, "row_mm": 2.3, "bin_mm": 2.9} | fields
    beam = torchmar.ConeBeam(**fields)
    if turn is not None:
        poses = Rotation.from_rotvec(turn).apply(beam.vectors().reshape(-1, 3)).reshape(-1, 12)
        beam = torchmar.ConeBeam(poses=poses, rows=beam.rows, bins=beam.bins, detector=beam.detector)
    grid = torchmar.VolumeGrid(
        size=shape[1:], pixel_mm=1.5, slices=shape[0], slice_mm=slice_mm, center_mm=(0.6, -0.4, 0.3)
    )
    return Layout(beam, grid)


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_on_the_taps_hold_every_weight(seed):
    from torchmar.projection.backends.gpu.cone.tables import BLOCK, rays_per_voxel

    random, rows, bins = np.random.default_rng(seed), 9, 14
    shape, source = (random.integers(1, 7), *random.integers(1, 45, 2)), random.choice([52, 70, 300])
    layout = cone_layout(
        shape,
        random.normal(size=3) if seed % 3 == 0 else None,
        random.choice([0.3, 1.5, 4]),
        detector=("flat", "arc")[seed % 2],
        rows=rows,
        bins=bins,
        row_mm=random.uniform(0.7, 4),
        bin_mm=random.uniform(1, 7),
        angles_deg=[random.choice([0, 45, *random.uniform(0, 360, 3)])],
        tilt_deg=random.choice([0, 30]),
        source_to_center_mm=source,
        source_to_detector_mm=1.5 * source,
    )
    rays = torch.eye(rows * bins, dtype=torch.float64).reshape(-1, 1, rows, bins)
    ray, z, y, x = np.nonzero(reference_cone.project_adjoint(rays, layout, slice(None)).numpy() > 0)
    across, up = layout.grid.coordinates_mm()
    (row,), (bin_,), _ = layout.beam.locate(np.stack([across[0, x], up[y, 0], layout.grid.heights_mm()[z]], axis=1))
    taps = rays_per_voxel(layout)[y // BLOCK, x // BLOCK, 0]
    assert len(ray)
    assert ((2 * abs(np.stack([ray % bins - bin_, ray // bins - row], axis=1)) < taps) | (taps == (bins, rows))).all()


@pytest.mark.parametrize(
    ("name", "architecture", "dtype", "detector"),
    [
        ("project", 80, torch.float32, "flat"),
        ("project_adjoint", 80, torch.float32, "arc"),
        ("backproject", 90, torch.float64, "arc"),
        ("backproject_adjoint", 80, torch.float32, "flat"),
    ],
)
def test_the_kernels_compile_for_gpus(name, architecture, dtype, detector, monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    layout = cone_layout((3, 4, 5), rows=6, bins=7, views=2, detector=detector)
    shape = layout.grid.shape if name in ("project", "backproject_adjoint") else layout.beam.shape
    kernel = compiled(name, torch.empty(4, *shape, dtype=dtype), layout, architecture)
    assembly = kernel.asm["ptx"]
    assert kernel.asm["cubin"]
    assert not re.search(r"\b(atom|red)\.", assembly)  # so sums have a fixed order
    assert re.search(r"ld\.global\.v(4\.b32|2\.b64)", assembly)  # all channels in one load
    assert dtype == torch.float64 or ".f64" not in assembly
    bodies = loops(assembly)
    assert len(bodies) >= 1 + 2 * name.endswith("adjoint")
    assert not any(count(r"\bbar|shfl|redux|shared", body) for body in bodies)
