"""The steps that need only one slice. The last few results are kept, since their neighbours need them too."""

import collections
import hashlib
import os
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmar.methods.image.coarse_to_fine import Correction
from torchmar.methods.image.neighbours import Neighbour
from torchmar.methods.image.outline import find_metal
from torchmar.methods.image.scale import Scale, low_clip, read_scale
from torchmar.methods.image.streaks import Streaks
from torchmar.methods.image.virtual import coarseness, coarser
from torchmar.solvers import Callback
from torchmar.support.threads import sharing_threads

_NOT_METAL = "the brightest pixels cast next to no streaks, so they were taken for enamel or contrast and left alone"
_CLIPPED_SHARE = 0.2  # of the mask at the image's greatest value: from there on its peak is unknown
_FAINT_HU, _FAINT_CLIPPED_HU = 250.0, 100.0  # streaks that enamel and contrast stay under; less if the peak is unknown
_LOW_PEAK, _BRIGHT_RIM = 1.5, 0.5  # times the level: their peak stays under the first, and their rim over the second

Given = tuple[np.ndarray, np.ndarray | None]  # a slice in HU, and the user's mask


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


_kept: collections.OrderedDict[object, Future[Analysis]] = collections.OrderedDict()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child would wait for threads that it does not have
    os.register_at_fork(after_in_child=_kept.clear)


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
    own: Given, neighbours: Sequence[Given], options: Options, callback: Callback | None = None
) -> list[Analysis]:
    """And the coarse correction: of a slice, and of its neighbours if it has metal.

    Each is the same whether or not it was kept, so the order of slices does not matter. A thread takes on all that no
    other has begun before it waits for any.
    """
    first = _begun(*own, options, callback)
    if first.done() and first.result().streaks is None:
        return [first.result()]
    return [each.result() for each in (first, *(_begun(*given, options) for given in neighbours))]


def _begun(
    hu: np.ndarray, mask: np.ndarray | None, options: Options, callback: Callback | None = None
) -> Future[Analysis]:
    """It is done on return, unless another thread is at it."""
    digests = (None if each is None else hashlib.sha256(each.tobytes()).digest() for each in (hu, mask))
    key = options, hu.shape, *digests
    with _lock:
        if callback is None and key in _kept:
            return _kept[key]
        future = _kept[key] = Future()
        while len(_kept) > 2 * sharing_threads() + 2:  # each thread's slice and its next, and a neighbour at each end
            _kept.popitem(last=False)
    try:
        found = with_streaks(hu, mask, options)
        if found.streaks is not None:
            found = found._replace(correction=Correction(found.streaks, callback))
        future.set_result(found)
    except BaseException as error:
        with _lock:
            _kept.pop(key, None)
        future.set_exception(error)
        raise
    return future


def _is_enamel_or_contrast(hu: np.ndarray, metal: np.ndarray, level_hu: float, streak_hu: float) -> bool:
    """They barely reach the level. So their peak is low, or if that is clipped, their rim is nearly as bright."""
    rim, peak = ndimage.binary_dilation(metal, iterations=2) & ~metal, hu.max()
    if (hu == peak).sum() < _CLIPPED_SHARE * metal.sum():
        return bool(streak_hu < _FAINT_HU and peak < _LOW_PEAK * level_hu)
    return bool(streak_hu < _FAINT_CLIPPED_HU and rim.any() and np.median(hu[rim]) > _BRIGHT_RIM * level_hu)
