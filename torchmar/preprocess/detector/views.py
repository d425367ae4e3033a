"""What changes from view to view: the tube's output, and views without a beam.

Both are found from a few rows of line integrals, ``(views, rows, bins)``, with NaN for those that are not known.
"""

import numpy as np
from scipy import ndimage

from torchmar.preprocess.detector.air import VARIES

_BLOCKS = 48  # along the detector
_NO_BEAM = 3.0  # in the log: the brightest part of such a view has under 5 % of the usual signal
_FEATURELESS = 0.25  # of the usual view's contrast
_ABRUPT = 4.0  # times the usual change from one view to the next
_FLAT = 0.01  # in the log: air differs by this from block to block, beside its noise
_SWING, _FLICKER = 0.1, 0.004  # in the log: the least slow change, and the least from view to view, worth mending
_MASS = 0.3  # the share by which the sum over a view may vary, as the object nears the source or leaves the field


def find_blank_views(lines: np.ndarray) -> np.ndarray:
    """``(views)``: runs of views that are far darker than the others, or show nothing, and begin and end abruptly."""
    blocks = _block_means(lines, _BLOCKS // 4).reshape(len(lines), -1)
    blank, known = np.zeros(len(lines), bool), np.flatnonzero(np.isfinite(blocks).any(1))
    if len(known) < 8:
        return blank
    blocks = blocks[known]
    brightest, contrast = np.nanmin(blocks, axis=1), np.nanstd(blocks, axis=1)
    steps = np.nan_to_num(np.abs(np.diff(blocks, axis=0))).mean(1)
    abrupt = np.r_[True, steps > _ABRUPT * np.median(steps) + VARIES, True]  # before each view, and after the last
    odd = (contrast < _FEATURELESS * np.median(contrast)) | (brightest - np.median(brightest) > _NO_BEAM)
    for (run,) in ndimage.find_objects(ndimage.label(odd)[0]):
        blank[known[run]] = abrupt[run.start] and abrupt[run.stop]
    return blank


def find_flux(lines: np.ndarray) -> np.ndarray | None:
    """``(views)``: the line integral of each view's air, or ``None`` if that is steady, or only drifts a little.

    A view's air is its brightest part, if that is flat. Views that show none get the level of those around them.
    """
    blocks = _block_means(lines, _BLOCKS)
    if min(len(blocks), blocks.shape[-1]) < 16:
        return None
    with np.errstate(invalid="ignore"):
        above = blocks - np.fmin.reduce(blocks, axis=(1, 2), keepdims=True)
    steps = np.abs(np.diff(np.diff(blocks, axis=0), axis=2))[
        (above[1:, :, 1:] < VARIES) & (above[:-1, :, :-1] < VARIES)
    ]
    if not np.isfinite(steps).any():
        return None
    noise = np.nanmedian(steps) / 1.35  # the median size of a sum of four Gaussians, over their deviation
    bright = above < _FLAT + 5 * noise
    flat = bright[..., 1:] & bright[..., :-1] & (np.abs(np.diff(blocks)) < _FLAT + 3 * noise)
    counts = flat.sum((1, 2))
    if len(shown := np.flatnonzero(counts)) < len(blocks) / 2:
        return None
    air = np.where(flat, blocks[..., 1:] + blocks[..., :-1], 0).sum((1, 2))[shown] / (2 * counts[shown])
    mean = np.nanmean(blocks[shown], axis=(1, 2))
    if np.std(mean - air) > _MASS * np.mean(mean - air) + noise:
        return None

    drift = np.polynomial.Legendre.fit(shown, air, 3)(shown)  # which `find_air` follows
    swings = np.ptp(air - drift) > _SWING + 6 * noise or np.ptp(drift) > VARIES + 6 * noise
    flicker = np.diff(air).std() / np.sqrt(2)
    flickers = flicker > max(_FLICKER, 3 * noise / np.sqrt(np.median(counts[shown])))
    # The tube changes the whole view, and scatter or the object's edge changes only the air beside it.
    of_the_tube = (swings and _follows(mean, air)) or (flickers and _follows(np.diff(mean), np.diff(air)))
    return np.interp(np.arange(len(blocks)), shown, air).astype(np.float32) if of_the_tube else None


def _follows(mean: np.ndarray, air: np.ndarray) -> bool:
    return bool(np.var(mean - air) < np.var(mean) - 0.5 * np.var(air))


def _block_means(lines: np.ndarray, blocks: int) -> np.ndarray:
    """Along the bins. A block that is not all known is NaN."""
    starts = np.linspace(0, lines.shape[-1], min(blocks, max(lines.shape[-1] // 2, 1)) + 1).astype(int)
    return np.add.reduceat(lines, starts[:-1], -1) / np.diff(starts).astype(np.float32)
