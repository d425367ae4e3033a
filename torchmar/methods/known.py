"""What a slice does not tell by itself."""

from typing import NamedTuple

import numpy as np

from torchmar.preprocess.levels import Levels

_SAMPLED_SLICES, _FEWEST_IN_SERIES = 12, 3


class Known(NamedTuple):
    """What is known about a slice beyond its own values: the user's masks, and what the rest of its stack tells."""

    metal: np.ndarray | None = None
    ignored: np.ndarray | None = None
    levels: Levels | None = None
    neighbours: tuple[tuple[np.ndarray, np.ndarray | None], ...] = ()  # images, each with the mask of its metal


def beside(number: int, length: int, stride: int = 1) -> list[int]:
    """The neighbours of a slice, in series of ``length`` whose slices are ``stride`` numbers apart."""
    place = number // stride % length
    return [number + step * stride for step in (-1, 1) if length >= _FEWEST_IN_SERIES and 0 <= place + step < length]


def spread(count: int, most: int = _SAMPLED_SLICES) -> list[int]:
    """The slices that stand for a stack."""
    return sorted({(2 * step + 1) * count // (2 * most) for step in range(most)}) if count else []
