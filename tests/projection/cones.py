"""Cone beams to test on, and an object whose line integrals are known."""

import numpy as np
import torch

import torchmar

# The centre, the half-axes and the attenuation of each, in mm and 1/cm.
ELLIPSOIDS = [((1, -2, 0), (19, 16, 13), 0.2), ((7, 3, 4), (5, 6, 4), 0.2), ((-6, -4, -5), (8, 7, 3), -0.1)]
GRID = torchmar.VolumeGrid(size=(40, 44), pixel_mm=1.0, slices=40, slice_mm=0.8, center_mm=(1.5, -1.0, 0.7))


def cone(**changes):
    sizes = {"views": 90, "rows": 48, "bins": 64, "row_mm": 1.4, "bin_mm": 1.3}
    return torchmar.ConeBeam(**sizes | {"source_to_center_mm": 200, "source_to_detector_mm": 300} | changes)


def posed(beam, *, wobble_mm=0.0, turn=0.0, lift_mm=0.0):
    """The beam as poses. Source and detector stray by about ``wobble_mm``, and the detector by ``turn`` radians."""
    vectors, random = beam.vectors().reshape(-1, 4, 3), np.random.default_rng(0)
    vectors[:, :2] += random.normal(0, wobble_mm, (beam.views, 2, 3)) + np.array([0, 0, lift_mm])
    vectors[:, 2:] += np.cross(random.normal(0, turn, (beam.views, 1, 3)), vectors[:, 2:])
    return torchmar.ConeBeam(detector=beam.detector, rows=beam.rows, bins=beam.bins, poses=vectors.reshape(-1, 12))


def chords(beam, ellipsoids=ELLIPSOIDS):
    sources, steps = beam.rays_mm()
    steps, total = steps / np.linalg.norm(steps, axis=-1, keepdims=True), 0
    for centre, axes, value in ellipsoids:
        start, step = ((sources - centre) / axes)[:, None, None], steps / axes
        a, b, c = (np.einsum("...i,...i", *pair) for pair in ((step, step), (start, step), (start, start)))
        total = total + value / 10 * 2 * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
    return torch.from_numpy(total)


def drawn(grid, ellipsoids=ELLIPSOIDS, times=3):
    """The mean of ``times``³ points in each voxel."""
    fine = grid.resampled([slice(0, side) for side in grid.shape], 1 / times)
    points = *fine.coordinates_mm(), fine.heights_mm()[:, None, None]
    total = sum(
        value * (sum(((at - middle) / half) ** 2 for at, middle, half in zip(points, centre, axes, strict=True)) < 1)
        for centre, axes, value in ellipsoids
    )
    return torch.nn.functional.avg_pool3d(torch.from_numpy(total)[None], times)[0]


def random_projector(seed):
    """Anything from a level fan to steep rays, a detector on its side, or a source that all but touches the volume."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    slices, height, width, rows, bins = random.integers([1, 1, 1, 1, 2], [50, 36, 36, 60, 40]).tolist()
    grid = torchmar.VolumeGrid(
        size=(height, width),
        pixel_mm=1.0,
        slices=slices,
        slice_mm=spread(0.1, 5),
        center_mm=tuple(random.normal(0, 4, 3)),
    )
    radius, tilt = (grid.radius_mm + 2) * spread(1.02, 10), random.uniform(-1, 1) * [0, 0, 2, 20, 180][seed % 5]
    beam = cone(
        detector=("flat", "arc")[seed % 2], views=7, start_deg=random.uniform(0, 360) * (seed % 3 > 0), arc_deg=315,
        source_to_center_mm=radius, source_to_detector_mm=1.5 * radius, rows=rows, bins=bins,
        row_mm=min(spread(0.1, 8), radius / rows), bin_mm=min(spread(0.3, 6), radius / bins),
        center_row=random.uniform(0, rows - 1), center_bin=random.uniform(0, bins - 1), tilt_deg=tilt,
        reverse_rows=random.random() < 0.5, reverse_bins=random.random() < 0.5,
        feed_mm=random.uniform(-30, 30) * (random.random() < 0.3),
    )  # fmt: skip
    if seed % 7 < 2 and radius > 2 * grid.radius_mm + slices * grid.slice_mm:
        beam = posed(beam, wobble_mm=0.3, turn=0.03 * (seed % 7))
    return torchmar.Projector(beam, grid)
