"""Choosing slices of a stack by their numbers."""

_SAMPLED_SLICES = 12
_FEWEST_IN_SERIES = 3


def beside(number: int, length: int, stride: int = 1) -> list[int]:
    """The neighbours of a slice, in series of ``length`` whose slices are ``stride`` numbers apart."""
    place = number // stride % length
    return [number + step * stride for step in (-1, 1) if length >= _FEWEST_IN_SERIES and 0 <= place + step < length]


def spread(count: int, most: int = _SAMPLED_SLICES) -> list[int]:
    """Evenly spread slices, which stand for a stack of ``count``."""
    return sorted({(2 * step + 1) * count // (2 * most) for step in range(most)}) if count else []
