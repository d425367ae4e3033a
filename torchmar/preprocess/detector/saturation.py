"""A detector that clips: in air, and behind the thin edge of the object, it reads its largest value."""

import numpy as np

_LEAST_SHARE = 0.005  # of the readings, all with exactly the brightest value
_NOISE = 1e-3  # in the log. Simulated air without noise is constant too, so the other readings must have this much.
_LONGEST_EDGE = 0.25  # of the width of what is seen of the object


def is_clipped(lines: np.ndarray, brightest: np.ndarray) -> bool:
    """Of line integrals ``(views, rows, bins)``, in which ``brightest`` marks those with the extreme reading."""
    if not _LEAST_SHARE < (brightest[..., 1:] & brightest[..., :-1]).mean() < 1:  # a stuck bin stands alone
        return False
    rough = np.abs(np.diff(np.diff(np.where(brightest, np.nan, lines), 2, axis=0), 4, axis=2))
    rough = rough[np.isfinite(rough)]
    return bool(rough.size) and bool(np.median(rough) > _NOISE * 0.675 * np.sqrt(6 * 70))


def unclipped(lines: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """``(..., bins)``, with the object's edge continued into the clipped readings, and air beyond it.

    The square of a chord through a smooth outline falls linearly to 0 at its edge.
    """
    here, squares = np.arange(lines.shape[-1]), np.zeros_like(lines)
    for way in (np.s_[..., :], np.s_[..., ::-1]):
        last = np.maximum.accumulate(np.where(clipped[way], -1, here), axis=-1)
        edge, inner = (np.take_along_axis(lines[way], (last - back).clip(0), -1).clip(0) ** 2 for back in (0, 1))
        seen = here - np.maximum.accumulate(np.where(clipped[way], here, -1), axis=-1)
        reach = _LONGEST_EDGE * np.take_along_axis(seen, last.clip(0), -1).clip(1)
        slope = np.maximum(inner - edge, edge / reach)
        squares[way] = np.maximum(squares[way], np.where(last >= 0, edge - slope * (here - last), 0))
    return np.where(clipped, np.minimum(np.sqrt(squares), lines.clip(0)), lines)
