"""CT slices in HU, from files of any format or from arrays."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmar.io import inputs
from torchmar.io.arrays import formats
from torchmar.io.images.slices import read_slice
from torchmar.io.reader import Reader
from torchmar.io.registry import format_of, suffix_of
from torchmar.io.stacks import Slice, Stack
from torchmar.simulation.resampling import AIR_HU
from torchmar.support.errors import InputError, blaming, parsing


class Image(NamedTuple):
    hu: np.ndarray
    pixel_mm: float | None
    origin: str  # for messages


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def as_array(values: Any, what: str) -> np.ndarray:
    """A tensor on any device, an array, or a list of them."""
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().to(torch.promote_types(values.dtype, torch.float32)).numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{what} should be an array or a tensor of numbers, not this {type(values).__name__}")
    return array


def images_in(path: Path) -> Iterator[Image]:
    """Each slice of a file, or of all series and volumes in a folder, as a picture would show it."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; check the path")
    found = inputs.contents(path, Reader(series="all"))
    if found.damaged:
        raise InputError(found.damaged[0])
    for item in found.items:
        kind = format_of(item.path)
        if not item.path.is_file() or not kind.arrays or kind.header or kind.reader:
            yield from _of_stack(item.open())
        elif suffix_of(item.path) == ".npy":
            yield from images_of(read_npy(item.path), str(item.path))
        else:
            yield Image(*read_slice(item.path), str(item.path))


def images_of(hu: np.ndarray, origin: str) -> Iterator[Image]:
    """Each slice of an array ``(..., H, W)``."""
    if hu.ndim < 2 or not hu.size:
        raise InputError(f"{origin}: has shape {hu.shape}; give slices (..., H, W) in HU")
    for each in hu.reshape(-1, *hu.shape[-2:]):
        yield Image(np.maximum(each.astype(np.float32), AIR_HU), None, origin)


def read_npy(path: Path) -> np.ndarray:
    """Without its axes of length 1."""
    with blaming(path), parsing("an image"):
        return formats.list_arrays(path)[""].whole().squeeze()


def _of_stack(stack: Stack) -> Iterator[Image]:
    for number in range(len(stack)):
        if not isinstance(image := stack.read(number)[0], Slice):
            raise InputError(f"{stack.path}: holds sinograms; give CT images in HU")
        hu = image.hu if image.padding is None else np.where(image.padding, AIR_HU, image.hu)
        yield Image(stack.upright(np.maximum(hu, AIR_HU)), image.pixel_mm, str(stack.origin(number)[0]))
