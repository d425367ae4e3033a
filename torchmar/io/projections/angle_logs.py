"""Whether the scatter in a logged list of angles is the table's, or only the log's.

A view lies between its two neighbours. Interpolating them with the right angles predicts it best.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

from torchmar.io.projections.view_formats import pages_of
from torchmar.support.errors import blaming, parsing
from torchmar.support.sampling import spread

_FEWEST_VIEWS = 32  # with fewer, neighbours are too unlike
_RUNS, _RUN = 8, 8  # so many runs of so many views are read
_WINDOW = 31  # views, over which the scatter averages out
_ROWS = 64


def without_false_scatter(logged: np.ndarray, even: np.ndarray, files: list[Path]) -> np.ndarray | None:
    """The even angles, plus any slow departure of the log from them. ``None`` if the log is to be used as it is."""
    if len(files) != len(logged) or len(files) < _FEWEST_VIEWS:
        return None
    slow = ndimage.median_filter(logged - even, _WINDOW, mode="reflect")
    scatter = float(np.median(np.abs(np.diff(logged - even)))) / 0.954  # the deviation of a Gaussian that does so
    if scatter < 0.01 * abs(even[1] - even[0]):
        return None
    steady = even + slow - slow[0] if np.ptp(slow) > 3 * scatter else even
    errors = np.zeros(2)
    for first in spread(len(files) - _RUN, _RUNS):
        run = slice(first, first + _RUN)
        views = np.stack([_sample(path) for path in files[run]])
        errors += [_error(views, angles[run]) for angles in (logged, steady)]
    return None if errors[0] < errors[1] else steady


def _sample(path: Path) -> np.ndarray:
    """Some rows, smoothed against noise, and without the tube's flicker."""
    with blaming(path.name), parsing("an image"):
        view = pages_of(path).whole().astype(np.float32)
    view = np.nan_to_num(view.reshape(-1, view.shape[-1]), posinf=0, neginf=0)
    view = ndimage.gaussian_filter1d(view[spread(len(view), _ROWS)], 2, axis=1)
    return view.ravel() / (view.mean() or 1)


def _error(views: np.ndarray, angles: np.ndarray) -> float:
    """Of each view against the line through its neighbours, scaled so that noise adds the same for any angles."""
    before, after = np.diff(angles)[:-1, None], np.diff(angles)[1:, None]
    misfit = (before + after) * views[1:-1] - after * views[:-2] - before * views[2:]
    return float((misfit**2 / ((before + after) ** 2 + before**2 + after**2).clip(1e-12)).sum())
