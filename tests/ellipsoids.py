"""Exact projections of ellipsoids, for which no projector is needed."""

import numpy as np
from scipy.spatial.transform import Rotation


def ellipsoid(centre_mm, radii_mm, per_mm, euler_deg=(0, 0, 0)):
    to_unit = Rotation.from_euler("xyz", euler_deg, degrees=True).as_matrix() / np.broadcast_to(radii_mm, 3)
    return np.array(centre_mm, np.float32), to_unit.astype(np.float32), per_mm


def specimen(seed=0, radius_mm=45.0):
    """A long body with lumps and a metal bead, a little off the axis."""
    random = np.random.default_rng(seed)
    body = ellipsoid((3, -2, 0), (radius_mm, 0.8 * radius_mm, 300), 0.02, (0, 0, random.uniform(0, 180)))
    places = random.uniform(-0.5, 0.5, (8, 3)) * radius_mm * [1, 1, 1.6]
    lumps = [ellipsoid(at, random.uniform(3, 9, 3), random.choice([-0.015, 0.03])) for at in places[1:]]
    return [body, *lumps, ellipsoid(places[0], 3, 0.4)]


def line_integrals(beam, shapes):
    sources, steps = (each.astype(np.float32) for each in beam.rays_mm())
    steps = (steps / np.linalg.norm(steps, axis=-1, keepdims=True)).reshape(beam.views, -1, 3)
    lines = np.zeros(steps.shape[:2], np.float32)
    for centre, to_unit, per_mm in shapes:
        start, along = (sources - centre) @ to_unit, steps @ to_unit
        square = np.einsum("vri,vri->vr", along, along).astype(float)
        nearest = (start**2).sum(1)[:, None] - (along @ start[..., None])[..., 0].astype(float) ** 2 / square
        lines += 2 * per_mm * np.sqrt((1 - nearest).clip(0) / square)
    return lines.reshape(beam.shape)


def counts(beam, shapes, photons=2e4, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-line_integrals(beam, shapes))).astype(np.float32)
