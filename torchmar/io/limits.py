"""The limits on an input's size, which are checked before its data are read."""

import math

from torchmar.support.errors import InputError

MOST_SLICES, LONGEST_SIDE, MOST_READINGS, MOST_BYTES_AT_ONCE = 100_000, 8192, 50_000_000, 4 << 30


def check_loadable(shape: tuple[int, ...]) -> None:
    if 8 * math.prod(shape) > MOST_BYTES_AT_ONCE:
        raise InputError(
            f"has an array of shape {shape}, over the {MOST_BYTES_AT_ONCE // 8:,} numbers that are read at once; "
            "split it, or save it as .npy or HDF5 and give it to `torchmar reconstruct`, which streams those"
        )


def check_image_size(shape: tuple[int, ...]) -> None:
    if max(shape) > LONGEST_SIDE:
        raise InputError(f"the image is {shape[0]} × {shape[1]}, over the limit of {LONGEST_SIDE} pixels a side")
