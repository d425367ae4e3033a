"""How much each ray counts in filtered backprojection, so that every line counts once.

A fan measures the line of ray (b, γ) again as (b + π − 2γ, −γ). A window c falls smoothly to zero at the ends of a
short scan, and at the ends of a detector that is far off centre. A ray's share, its redundancy weight, is
``c(b, γ) / (c(b, γ) + c(b + π − 2γ, −γ))`` (after Noo et al. 2002), for full, short and half-fan scans alike.
"""

import numpy as np

from torchmar.geometry import Beam, FanBeam

_TAPER = np.radians(30)  # of the orbit, over which c rises. A steep rise would streak.
_OFF_CENTRE = 0.05  # of the detector's width: far more than a quarter-bin offset or a misalignment
_GAP = 4  # a gap between views this many times wider than all the others is a part that was not scanned


def is_off_centre(beam: Beam) -> bool:
    """Whether the detector is shifted so far that its short side counts on the opposite rays."""
    return abs(beam.central_bin - (beam.bins - 1) / 2) > _OFF_CENTRE * beam.bins


def scanned_arc(beam: Beam) -> float:
    """In radians, and at most a full turn."""
    return float(_coverage(beam.view_angles(), 2 * np.pi)[2])


def ray_weights(beam: Beam) -> np.ndarray:
    """``(views, bins)``: the angle that a view stands for, in radians, times each ray's share of its line."""
    angles, fan = beam.view_angles(), beam.fan_angles()
    off_centre = is_off_centre(beam)
    if not isinstance(beam, FanBeam) and not off_centre:
        return np.repeat(_coverage(angles, np.pi)[0][:, None], beam.bins, axis=1)

    widths, start, length = _coverage(angles, 2 * np.pi)

    def window(view: np.ndarray, positions: np.ndarray) -> np.ndarray:
        result = np.ones(beam.shape)
        if length < 2 * np.pi:
            along = (view - start) % (2 * np.pi)
            result *= _rise(np.minimum(along, length - along) / _TAPER)
        if off_centre:
            low, high = np.sort(beam.bin_positions_mm()[[0, -1]]) + np.array([-0.5, 0.5]) * beam.bin_mm
            result *= _rise(np.minimum(positions - low, high - positions) / max(min(-low, high), beam.bin_mm))
        return result

    own = window(angles[:, None], beam.bin_positions_mm())
    opposite = window(angles[:, None] + np.pi - 2 * fan, -beam.bin_positions_mm())
    return widths[:, None] * own / np.maximum(own + opposite, 1e-300)


def _rise(fraction: np.ndarray) -> np.ndarray:
    """From 0 to 1 with no jump in curvature, which the ramp filter would turn into a ring."""
    turn = 2 * np.pi * np.clip(fraction, 0, 1)
    return (turn - np.sin(turn)) / (2 * np.pi)


def _coverage(angles: np.ndarray, period: float) -> tuple[np.ndarray, float, float]:
    """The angle that each view stands for, and the start and length of the arc that was scanned."""
    distinct, which, repeats = np.unique(np.round(angles % period, 9), return_inverse=True, return_counts=True)
    after = np.diff(distinct, append=distinct[0] + period)
    widest = int(after.argmax())
    start, length = 0.0, period
    others = np.delete(after, widest)
    if len(others) and after[widest] > _GAP * others.max():
        length -= after[widest] - others.mean()
        after[widest] = others.mean()
        start = distinct[(widest + 1) % len(distinct)] - others.mean() / 2
    return ((after + np.roll(after, 1)) / 2 / repeats)[which], start, length
