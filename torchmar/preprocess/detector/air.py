"""A flat field that is brighter or darker than the scan's own air.

With the view t and the bin u both from -1 to 1, and Legendre polynomials P, air's line integral is modelled as

    a(t, u) = Σₖ (bₖ + cₖ u) Pₖ(t) + d₂ u² + d₄ u⁴,    k = 0 ... 3.

It is fitted by ridge regression to the rays that are air. At first those are the detector's flat ends, and in each
later round all that lie under the fit plus its noise, so the fit settles on the lower envelope of the readings.
"""

import numpy as np
from scipy import ndimage

_ENDS = 0.04  # of the detector, at each end: where air is looked for first
_LEVELS = (0.045, 1.5)  # as line integrals: less is not worth a change, and more is taken for an object
VARIES = 0.15  # air differs by no more than this over the detector and the scan
_RISE = (0.02, 0.25)  # air's rise toward the middle is under this, plus this share of the object's mean line integral
_KNEE = 0.2  # nor does it fall by this share in the last bin, as a faint holder that fills the field does
_FAINT = 0.008  # what is less above the air than this, and than the noise, is air
_RIDGE = 0.06  # the error that all rays of a fit share, over the likely size of a tilt or a curvature
_VIEWS, _BINS, _ROUNDS = 48, 160, 8  # the fit takes about so many means of views and of bins


def find_air(lines: np.ndarray) -> np.ndarray | None:
    """``a``, ``(views, bins)``, or ``None`` if that is about 0 or if the scan shows no air."""
    views, bins = lines.shape
    if min(views, bins) < 32:
        return None
    time, place, coarse = np.linspace(-1, 1, views), np.linspace(-1, 1, bins), lines
    blocks = [np.arange(0, side, max(side // most, 1)) for side, most in ((views, _VIEWS), (bins, _BINS))]
    for axis, starts in enumerate(blocks):
        coarse = _means(coarse, starts, axis)
    coarse, when, where = ndimage.uniform_filter(coarse, 3), _means(time, blocks[0], 0), _means(place, blocks[1], 0)

    width = max(round(_ENDS * len(where)), 3)
    ends = np.stack([coarse[:, : 2 * width], coarse[:, ::-1][:, : 2 * width]])
    levels, inner = ends[..., :width].mean(-1), ends[..., width:].mean(-1)
    lowest = np.quantile(levels, 0.1)
    rise = ndimage.uniform_filter1d(inner - levels, 7) * len(where) / 2 / width
    open_ends = (levels < lowest + VARIES) & (rise < min(_RISE[0] + _RISE[1] * (coarse.mean() - lowest), VARIES))
    outermost = ndimage.uniform_filter1d(_means(lines[:, [0, -1]], blocks[0], 0).T, 7)
    open_ends &= outermost > levels - _FAINT - _KNEE * np.abs(levels)
    if (
        open_ends.mean() < 0.1
        or lowest > _LEVELS[1]
        or np.abs(np.quantile(levels[open_ends], [0.2, 0.8])).max() < _LEVELS[0]
    ):
        return None

    air, terms = np.zeros(coarse.shape, bool), _terms(when, where)
    air[:, :width], air[:, -width:] = open_ends[..., None]
    ridge = _RIDGE**2 * np.diag(np.arange(terms.shape[-1]) > 0)
    for _ in range(_ROUNDS):
        fitted = np.linalg.solve(terms[air].T @ terms[air] / air.sum() + ridge, coarse[air] @ terms[air] / air.sum())
        above = coarse - terms @ fitted
        noise = np.median(np.abs(above[air & (above <= 0)])) if (air & (above <= 0)).any() else 0.0
        air = above < max(2 * noise, _FAINT)
    found = _terms(time, place) @ fitted
    return np.minimum(found, np.linspace(found[:, 0], found[:, -1], bins, axis=1) + _FAINT)  # concave is matter


def _means(values: np.ndarray, starts: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, starts, axis) / np.add.reduceat(np.ones_like(values), starts, axis)


def _terms(time: np.ndarray, place: np.ndarray) -> np.ndarray:
    """``(views, bins, terms)``; the first is 1."""
    drift = np.polynomial.legendre.legvander(time, 3)[:, None]
    level, tilt = drift * np.ones_like(place)[:, None], drift * place[:, None]
    return np.concatenate([level, tilt, level[..., :1] * place[:, None] ** [2, 4]], axis=-1)
