"""Which slices of a long series a page shows, and how finely."""

import math
from collections.abc import Sequence

import numpy as np

from torchmar.support.sampling import spread

_METAL_SHARE = 0.8  # of the pixels, if the other slices want the rest
_PLAIN_WEIGHT = 0.5  # the share of bytes for a slice far from metal, which the methods hardly change
_LEAST_SIDES = (256, 128)  # at the metal and elsewhere; past these, slices are left out
_MOST_SLICES = (500, 200)


def thinned(at_metal: Sequence[int], others: Sequence[int], size: tuple[int, int], pixels: int) -> dict[int, int]:
    """For each slice that is shown, the factor that its sides shrink by. Together they have at most ``pixels``."""
    if fits_whole(len(at_metal) + len(others), size, pixels):
        return dict.fromkeys([*at_metal, *others], 1)
    coarsest = min(len(others), _MOST_SLICES[1]) * area(size, _factors(size, _LEAST_SIDES[1])[-1])
    first = _fit(at_metal, size, max(int(_METAL_SHARE * pixels), pixels - coarsest), 0)
    finest = max(first.values(), default=1)  # the others are no finer than the metal
    return first | _fit(others, size, pixels - sum(area(size, each) for each in first.values()), 1, finest)


def notes_on(groups: tuple[list[int], list[int]], factors: dict[int, int], size: tuple[int, int]) -> list[str]:
    parts, whole = [], True
    for numbers, where in zip(groups, ("at or beside", "without"), strict=True):
        if numbers:
            kept = [factors[number] for number in numbers if number in factors]
            factor = max(kept, default=1)
            sides = " × ".join(str(-(-side // factor)) for side in size)
            parts.append(f"{len(kept)} of the {len(numbers)} slices {where} metal, at {sides} pixels")
            whole &= factor == 1 and len(kept) == len(numbers)
    return [] if whole else [f"to bound its size, this page holds {', and '.join(parts)}; --slice shows any in full"]


def weights(groups: tuple[list[int], list[int]], factors: dict[int, int], size: tuple[int, int]) -> dict[int, float]:
    """How the slices that are shown share the page's bytes."""
    shares = dict.fromkeys(groups[0], 1.0) | dict.fromkeys(groups[1], _PLAIN_WEIGHT)
    return {number: area(size, factor) * shares[number] for number, factor in factors.items()}


def fits_whole(count: int, size: tuple[int, int], pixels: int) -> bool:
    return count <= _MOST_SLICES[0] and count * area(size, 1) <= pixels


def area(size: tuple[int, int], factor: int) -> int:
    return math.prod(-(-side // factor) for side in size)


def shrunk(image: np.ndarray, factor: int) -> np.ndarray:
    """The means of square blocks."""
    whole = np.pad(image, [(0, -side % factor) for side in image.shape], "edge")
    return whole.reshape(-1, factor, whole.shape[1] // factor, factor).mean((1, 3))


def _factors(size: tuple[int, int], least_side: int, finest: int = 1) -> range:
    return range(finest, max(max(size) // least_side, finest) + 1)


def _fit(numbers: Sequence[int], size: tuple[int, int], pixels: int, rank: int, finest: int = 1) -> dict[int, int]:
    count, factors = min(len(numbers), _MOST_SLICES[rank]), _factors(size, _LEAST_SIDES[rank], finest)
    factor = next((each for each in factors if count * area(size, each) <= pixels), factors[-1])
    return {numbers[place]: factor for place in spread(len(numbers), min(count, pixels // area(size, factor)))}
