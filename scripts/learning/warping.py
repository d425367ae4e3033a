"""Data augmentation: random warps of a slice, so that a network cannot memorise a few patients' anatomy."""

import numpy as np
from scipy import ndimage

_BONE_HU = 100.0
_MOST_HU = 2500.0  # under what is taken for metal


def warped(hu: np.ndarray, seed: int) -> np.ndarray:
    """A square slice that is turned, stretched and bent at random, with denser or lighter bone."""
    random = np.random.default_rng(seed)
    side = len(hu)
    angle = random.uniform(-np.pi / 4, np.pi / 4)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    offsets = np.indices(hu.shape) - (side - 1) / 2
    places = np.tensordot(turn * random.uniform(0.8, 1.2, 2), offsets, 1) + (side - 1) / 2
    for knots, share in ((6, 0.025), (20, 0.006)):  # of the side: whole organs move, and single bones bend
        places += side * share * ndimage.zoom(random.normal(size=(2, knots, knots)), (1, side / knots, side / knots))
    moved = ndimage.map_coordinates(hu, places, order=5, cval=-1000)
    bone = (moved - _BONE_HU).clip(0)
    return (moved + random.uniform(-0.35, 0.5) * bone).clip(-1000, _MOST_HU)
