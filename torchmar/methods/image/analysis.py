"""The steps that need only one slice. The last few results are kept, since their neighbours need them too."""

import collections
import hashlib
import math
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
from torchmar.methods.image.streaks import Options, Streaks
from torchmar.methods.image.virtual_scan import coarseness, coarser
from torchmar.solvers import Callback
from torchmar.support.threads import sharing_threads

MaskedSlice = tuple[np.ndarray, np.ndarray | None]  # a slice in HU, and the user's mask of its metal
_NOT_METAL = "the brightest pixels cast next to no streaks, so they were taken for enamel or contrast and left alone"


class Analysis(NamedTuple):
    """What the steps have found so far. A slice without metal has neither streaks nor a correction."""

    scale: Scale
    metal: np.ndarray
    warnings: tuple[str, ...] = ()
    streaks: Streaks | None = None
    correction: Correction | None = None
    evidence: float = math.inf  # the streaks' darkness over faint_streaks_hu; under 1 suggests enamel or contrast

    def as_neighbour(self, options: Options) -> Neighbour:
        if self.streaks is not None and self.correction is not None:
            return Neighbour(self.correction.coarse_tissue(), self.streaks.coarse.covered, self.correction.error_hu)
        hu = coarser(torch.as_tensor(self.scale.values, device=options.device), coarseness(self.metal.shape))
        return Neighbour(hu, torch.zeros_like(hu), 0.0)


_recent: collections.OrderedDict[object, Future[Analysis]] = collections.OrderedDict()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child would wait for threads that it does not have
    os.register_at_fork(after_in_child=_recent.clear)


def segmented(given: MaskedSlice, options: Options) -> Analysis:
    """The first step: the scale and the metal."""
    hu, user_mask = given
    scale = read_scale(hu, options.level_hu)
    if user_mask is not None:
        return Analysis(scale, user_mask & ~scale.padding)
    metal = find_metal(scale.values, options.level_hu, options.pixel_mm, options.tuning)
    return Analysis(scale, metal, () if metal.any() else low_clip(scale))


def with_streaks(given: MaskedSlice, options: Options) -> Analysis:
    """The first two steps."""
    found = segmented(given, options)
    if not found.metal.any():
        return found
    found = found._replace(streaks=Streaks(found.scale, found.metal, options))
    return found._replace(evidence=_evidence(found, options)) if given[1] is None else found


def with_correction(
    own: MaskedSlice, neighbours: Sequence[MaskedSlice], options: Options, callback: Callback | None
) -> list[Analysis]:
    """All three steps, up to the coarse correction: for a slice, and for its neighbours if it may have metal.

    A result is the same whether or not it was kept, so the order of slices does not matter. A thread first works on
    all that no other has begun, and only then waits for the rest.
    """
    first = _begun(own, options, callback)
    if first.done() and first.result().streaks is None:
        return [first.result()]
    return [each.result() for each in (first, *(_begun(given, options, None) for given in neighbours))]


def judged(own: Analysis, neighbours: Sequence[Analysis], options: Options) -> Analysis:
    """The slice, without its metal if that is enamel or contrast.

    An object that goes on into a neighbour gets one verdict. It is metal if its ``evidence`` reaches
    ``doubtful_streaks`` in any of these slices, or 1 in all of them.
    """
    same = [each for each in neighbours if each.metal.shape == own.metal.shape and (each.metal & own.metal).any()]
    evidence = [each.evidence for each in (own, *same)]
    if max(evidence) >= options.tuning.doubtful_streaks or min(evidence) >= 1:
        return own
    return Analysis(own.scale, np.zeros_like(own.metal), (_NOT_METAL,))


def _begun(given: MaskedSlice, options: Options, callback: Callback | None) -> Future[Analysis]:
    """The future is done on return, unless another thread is working on the same slice."""
    digests = (None if each is None else hashlib.sha256(each.tobytes()).digest() for each in given)
    key = options, given[0].shape, *digests
    with _lock:
        if callback is None and key in _recent:
            return _recent[key]
        future = _recent[key] = Future()
        while len(_recent) > 2 * sharing_threads() + 2:  # each thread's slice and its next, and a neighbour at each end
            _recent.popitem(last=False)
    try:
        found = with_streaks(given, options)
        if found.streaks is not None:
            found = found._replace(correction=Correction(found.streaks, callback))
        future.set_result(found)
    except BaseException as error:
        with _lock:
            _recent.pop(key, None)
        future.set_exception(error)
        raise
    return future


def _evidence(found: Analysis, options: Options) -> float:
    """Enamel and contrast barely reach the level: their peak is low, or if that is clipped, their rim is bright."""
    assert found.streaks is not None
    tuning = options.tuning
    hu = found.scale.values
    clipped = bool((hu == hu.max()).sum() >= tuning.clipped_share * found.metal.sum())
    if clipped:
        rim = ndimage.binary_dilation(found.metal, iterations=2) & ~found.metal
        barely = rim.any() and np.median(hu[rim]) > tuning.bright_rim * options.level_hu
    else:
        barely = hu.max() < tuning.low_peak * options.level_hu
    return found.streaks.darkness_hu / tuning.faint_streaks_hu[clipped] if barely else math.inf
