"""One slice by several methods, compressed for the browser. ``unpack`` in voxels.js is the inverse."""

import base64
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LARGEST_HU = 32000


class Packed(NamedTuple):
    text: str
    step_hu: int


def pack(images: Sequence[np.ndarray], most_bytes: float, masks: Sequence[np.ndarray] = ()) -> Packed:
    """The first image, and the others' differences from it, in the finest steps of 2^n HU that fit. Then the masks."""
    values = np.rint(np.nan_to_num(np.stack(images), nan=-1000).clip(-_LARGEST_HU, _LARGEST_HU))
    values[1:] -= values[0]
    step = 1
    while len(text := _encoded(np.stack([*values / step, *masks]))) > most_bytes and step <= 4 * _LARGEST_HU:
        step *= 2
    return Packed(text, step)


def _encoded(values: np.ndarray) -> str:
    """Each value less the one before, modulo 2^16 with the sign in the lowest bit; low bytes, then high; deflated."""
    changes = np.diff(np.rint(values).astype(np.int32).ravel(), prepend=0).astype(np.int16)
    planes = ((changes << 1) ^ (changes >> 15)).astype("<i2").view(np.uint8).reshape(-1, 2).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no repeats to search for
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()
