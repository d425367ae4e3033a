"""The steps that need only one slice. The last few results are kept, since their neighbours need them too."""

import collections
import hashlib
import threading
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmar.methods.images.coarse_to_fine import Correction
from torchmar.methods.images.neighbours import Neighbour
from torchmar.methods.images.outline import find_metal
from torchmar.methods.images.scale import Scale, low_clip, read_scale
from torchmar.methods.images.streaks import Streaks
from torchmar.methods.images.virtual import coarseness, coarser
from torchmar.solvers import Callback

_NOT_METAL = "the brightest pixels cast next to no streaks, so they were taken for enamel or contrast and left alone"
_CLIPPED_SHARE = 0.2  # of the mask at the image's greatest value: from there on its peak is unknown
_FAINT_HU, _FAINT_CLIPPED_HU = 250.0, 100.0  # streaks that enamel and contrast stay under; less if the peak is unknown
_LOW_PEAK, _BRIGHT_RIM = 1.5, 0.5  # times the level: their peak stays under the first, and their rim over the second
_KEPT = 4  # slices: one, its two neighbours, and the next


class Options(NamedTuple):
    pixel_mm: float
    level_hu: float  # what reaches it may be metal
    device: str
    backend: str


class Analysis(NamedTuple):
    """What the steps have found so far. A slice without metal has neither streaks nor a correction."""

    scale: Scale
    metal: np.ndarray
    notes: tuple[str, ...] = ()
    streaks: Streaks | None = None
    correction: Correction | None = None

    def as_neighbour(self, device: str) -> Neighbour:
        if self.streaks is not None and self.correction is not None:
            return Neighbour(self.correction.coarse_tissue(), self.streaks.coarse.metal, self.correction.error_hu)
        hu = coarser(torch.as_tensor(self.scale.values, device=device), coarseness(self.metal.shape))
        return Neighbour(hu, torch.zeros_like(hu), 0.0)


_kept: collections.OrderedDict[object, Analysis] = collections.OrderedDict()
_lock = threading.Lock()


def segmented(hu: np.ndarray, mask: np.ndarray | None, options: Options) -> Analysis:
    """The scale and the metal. ``mask`` is the user's."""
    scale = read_scale(hu, options.level_hu)
    if mask is not None:
        return Analysis(scale, mask & ~scale.padding)
    metal = find_metal(scale, options.level_hu, options.pixel_mm)
    return Analysis(scale, metal, () if metal.any() else low_clip(scale))


def with_streaks(hu: np.ndarray, mask: np.ndarray | None, options: Options) -> Analysis:
    """And the streaks, which may show that what was segmented is no metal."""
    scale, metal, *_ = found = segmented(hu, mask, options)
    if not metal.any():
        return found
    streaks = Streaks(scale, metal, options.level_hu, options.pixel_mm, options.device, options.backend)
    if mask is None and _is_enamel_or_contrast(scale.values, metal, options.level_hu, streaks.darkness_hu):
        return Analysis(scale, np.zeros_like(metal), (_NOT_METAL,))
    return found._replace(streaks=streaks)


def with_correction(
    hu: np.ndarray, mask: np.ndarray | None, options: Options, callback: Callback | None = None
) -> Analysis:
    """And the coarse correction. It is the same whether or not it was kept, so the order of slices does not matter."""
    digests = (None if each is None else hashlib.sha256(each.tobytes()).digest() for each in (hu, mask))
    key = options, hu.shape, *digests
    with _lock:
        if callback is None and key in _kept:
            return _kept[key]
    found = with_streaks(hu, mask, options)
    if found.streaks is not None:
        found = found._replace(correction=Correction(found.streaks, callback))
    with _lock:
        _kept[key] = found
        while len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return found


def _is_enamel_or_contrast(hu: np.ndarray, metal: np.ndarray, level_hu: float, streak_hu: float) -> bool:
    """They barely reach the level. So their peak is low, or if that is clipped, their rim is nearly as bright."""
    rim, peak = ndimage.binary_dilation(metal, iterations=2) & ~metal, hu.max()
    if (hu == peak).sum() < _CLIPPED_SHARE * metal.sum():
        return bool(streak_hu < _FAINT_HU and peak < _LOW_PEAK * level_hu)
    return bool(streak_hu < _FAINT_CLIPPED_HU and rim.any() and np.median(hu[rim]) > _BRIGHT_RIM * level_hu)
