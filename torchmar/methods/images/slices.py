"""All that a slice tells by itself. The last few are kept, since their neighbours need them too."""

import collections
import hashlib
import threading
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmar.methods.images.draft import Draft
from torchmar.methods.images.neighbours import Neighbour
from torchmar.methods.images.outline import find_metal
from torchmar.methods.images.scale import Scale, low_clip, read_scale
from torchmar.methods.images.virtual import coarseness, coarser
from torchmar.solvers import Callback

_NOT_METAL = "the brightest pixels cast next to no streaks, so they were taken for enamel or contrast and left alone"
_FAINT_HU = (100.0, 250.0)  # of the streaks of what is no metal, if its top is clipped and if it is not
_DENSE_RIM, _PEAK = 0.5, 1.5  # times the level: what is no metal has a brighter rim, or an unclipped top under this
_KEPT = 4


class How(NamedTuple):
    pixel_mm: float
    level_hu: float  # what reaches it may be metal
    device: str
    backend: str


class Studied(NamedTuple):
    scale: Scale
    metal: np.ndarray
    draft: Draft | None = None  # if there is metal
    notes: tuple[str, ...] = ()

    def as_neighbour(self, device: str) -> Neighbour:
        if self.draft is not None:
            return Neighbour(self.draft.tissue(), self.draft.bloom, self.draft.error_hu)
        hu = coarser(torch.as_tensor(self.scale.values, device=device), coarseness(self.metal.shape))
        return Neighbour(hu, torch.zeros_like(hu), 0.0)


_kept: collections.OrderedDict[object, Studied] = collections.OrderedDict()
_lock = threading.Lock()


def look(hu: np.ndarray, mask: np.ndarray | None, how: How) -> Studied:
    """The scale and the metal alone. ``mask`` is the user's."""
    scale = read_scale(hu, how.level_hu)
    if mask is not None:
        return Studied(scale, mask & ~scale.padding)
    metal = find_metal(scale, how.level_hu, how.pixel_mm)
    return Studied(scale, metal, notes=() if metal.any() else low_clip(scale))


def study(hu: np.ndarray, mask: np.ndarray | None, how: How, callback: Callback | None = None) -> Studied:
    """With the draft. The result is the same whether or not it was kept, so the order of the slices does not matter."""
    key = how, hu.shape, *(None if each is None else hashlib.sha256(each.tobytes()).digest() for each in (hu, mask))
    with _lock:
        if callback is None and key in _kept:
            return _kept[key]
    scale, metal, *_ = found = look(hu, mask, how)
    if not metal.any():
        return found
    draft = Draft(scale, metal, how.level_hu, how.pixel_mm, how.device, how.backend)
    if mask is None and _barely_reaches(scale.values, metal, how.level_hu, draft.streak_hu):
        found = Studied(scale, np.zeros_like(metal), notes=(_NOT_METAL,))
    else:
        draft.refine(callback)
        found = Studied(scale, metal, draft)
    with _lock:
        _kept[key] = found
        while len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return found


def _barely_reaches(hu: np.ndarray, metal: np.ndarray, level_hu: float, streak_hu: float) -> bool:
    """Enamel and contrast do. Their top is low if the scale shows it, or else their rim is nearly as bright."""
    rim, peak = ndimage.binary_dilation(metal, iterations=2) & ~metal, hu.max()
    if (hu == peak).sum() < 0.2 * metal.sum():
        return bool(streak_hu < _FAINT_HU[1] and peak < _PEAK * level_hu)
    return bool(streak_hu < _FAINT_HU[0] and rim.any() and np.median(hu[rim]) > _DENSE_RIM * level_hu)
