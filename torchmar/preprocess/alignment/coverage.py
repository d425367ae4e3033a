"""The lines through the object that a scan never measures.

The lines at one distance from the axis have directions over a full turn. The ray at fan angle γ measures as many of
them as the arc is long, and the ray at -γ as many again, starting ``π - 2γ`` later.
"""

from typing import NamedTuple

import numpy as np

from torchmar.geometry import Beam
from torchmar.preprocess.alignment.coarse import CoarseScan
from torchmar.preprocess.alignment.opposites import fan_angles
from torchmar.projection.redundancy import scanned_arc

_SHADOW = 0.1  # of the deepest shadow: what is fainter is not the object's bulk


class Coverage(NamedTuple):
    missing: float  # the share of the lines through the object
    arc_deg: float
    needed_deg: float


def is_full_turn(beam: Beam) -> bool:
    return scanned_arc(beam) >= 2 * np.pi


def coverage(scan: CoarseScan) -> Coverage:
    """The object is taken to reach as far from the axis as its shadow does."""
    beam, arc, depth = scan.beam, scanned_arc(scan.beam), scan.lines.mean((0, 1))
    shadow = (np.flatnonzero(depth - depth.min() >= _SHADOW * np.ptp(depth)) + 0.5) * scan.steps[1] - 0.5
    offsets = np.linspace(0, np.abs(shadow - beam.central_bin).max(), 100)
    fan = np.abs(fan_angles(beam, offsets))
    twice = offsets <= min(beam.central_bin, beam.bins - 1 - beam.central_bin) + 0.5
    gaps = (np.pi + 2 * fan - arc).clip(0) + (np.pi - 2 * fan - arc).clip(0)
    missing = np.where(twice, gaps, 2 * np.pi - arc).mean() / (2 * np.pi)
    needed = np.pi + 2 * fan.max() if twice.mean() > 0.9 and arc < np.pi + 2 * fan.max() else 2 * np.pi
    return Coverage(float(missing), float(np.degrees(arc)), float(np.degrees(needed)))
