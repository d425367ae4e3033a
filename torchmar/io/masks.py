"""The user's own masks, of metal and of rays to ignore. Whatever is not 0 is in the mask."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import StoredArray, in_memory
from torchmar.io.descriptions.rtk import axes_of
from torchmar.io.descriptions.scanners import merge
from torchmar.io.images.dicom.recognition import holds_structures
from torchmar.io.placed_masks import MaskFile, Masks, MetalMask
from torchmar.io.projections.panels import binned
from torchmar.io.reader import Reader
from torchmar.io.registry import format_of, suffix_of
from torchmar.io.rtk_masks import in_either_axes
from torchmar.io.stacks import Stack
from torchmar.physics.scan import Scan
from torchmar.support.errors import InputError, blaming, parsing

_PICTURES = (".png", ".bmp", ".gif")


def metal_mask(path: Path, stack: Stack, reader: Reader, read: Callable[[], Scan]) -> MetalMask:
    """``read`` gives a cone scan's projections, and is called only if they have to say which axes the mask is in."""
    if holds_structures(path):
        return MaskFile(path, stack, reader.metal_structure).as_drawn()
    if reader.metal_structure:
        raise InputError(f"{path}: is no RTSTRUCT or SEG file; give one, or leave --metal-structure out")
    if suffix_of(path) in _PICTURES or (format_of(path).arrays and not format_of(path).header):
        return MetalMask(_plain_mask(path, stack))
    file, to_ours = MaskFile(path, stack), axes_of(merge(reader.config, reader.scanner))
    return file.laid_over() if to_ours is None or not file.on_cone else in_either_axes(file, to_ours, read)


def _plain_mask(path: Path, stack: Stack) -> Masks:
    """An array with the shape of ``image.npy`` or of one slice."""
    size = tuple(stack.tables["image"]["size"])
    if "slices" in stack.tables["image"]:
        return _volume_mask(path, (stack.tables["image"]["slices"], *size))
    array = _array(path)
    shape = _squeezed(array.shape)
    if shape in (size, (*stack.leading, *size)):
        return _by_slice(path, array, shape[:-2])
    raise InputError(
        f"{path}: has shape {shape}, but the image has {(*stack.leading, *size)}; give a mask of that shape"
    )


def ray_masks(path: Path, stack: Stack) -> Masks:
    """For each bin, each ray of a sinogram, each pixel of the detector, or each ray of the stack."""
    if "rows" in stack.tables["geometry"]:
        return _cone_mask(path, stack)
    array, count = _array(path), len(stack)
    views, bins = stack.tables["geometry"]["views"], stack.tables["geometry"]["bins"]
    shape = _squeezed(array.shape)
    if shape in ((bins,), (views, bins), (*stack.leading, views, bins)):
        return _by_slice(path, array, shape[:-2])
    if shape == (count, bins):
        return _by_slice(path, array, (count,))
    if shape == (views, count, bins):
        whole = _by_slice(path, array, ())(0)
        return lambda number: whole[:, number]
    more = f", ({count}, {bins}) or ({count}, {views}, {bins})" if stack.leading else ""
    raise InputError(f"{path}: has shape {shape}; a mask of rays should be ({bins},), ({views}, {bins}){more}")


def _volume_mask(path: Path, shape: tuple[int, ...]) -> Masks:
    array = _array(path)
    if _squeezed(array.shape) != _squeezed(shape):
        raise InputError(f"{path}: has shape {array.shape}, but the volume has {shape}; give a mask of that shape")
    return lambda number: _by_slice(path, array, ())(0).reshape(shape)


def _cone_mask(path: Path, stack: Stack) -> Masks:
    """``(rows, bins)`` or ``(views, rows, bins)``. One of the detector before binning marks each block it touches."""
    array = _array(path)
    views, rows, bins = (stack.tables["geometry"][name] for name in ("views", "rows", "bins"))
    shape = _squeezed(array.shape) if rows > 1 else array.shape
    for binning in (1, stack.binning):
        if shape[:-2] in ((), (views,)) and [side // binning for side in shape[-2:]] == [rows, bins]:
            break
    else:
        raise InputError(
            f"{path}: has shape {shape}; a mask of rays should be ({rows}, {bins}) or ({views}, {rows}, {bins})"
        )
    of_view = _by_slice(path, array, shape[:-2])

    def mask(number: int) -> np.ndarray:
        each = (of_view(view).reshape(shape[-2:]) for view in range(views if shape[:-2] else 1))
        return np.reshape([binned(view, binning) > 0 for view in each], (*shape[:-2], rows, bins))

    return mask


def _array(path: Path) -> StoredArray:
    with blaming(path):
        if suffix_of(path) in _PICTURES:
            with parsing("a picture"), Image.open(path) as picture:
                grey = np.asarray(picture if picture.mode in ("P", "I", "I;16") else picture.convert("L"))
            return in_memory(grey)
        if len(held := list(formats.list_arrays(path).values())) != 1:
            raise InputError(f"holds {len(held)} arrays; a mask's file should hold one")
    return held[0]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _by_slice(path: Path, array: StoredArray, leading: tuple[int, ...]) -> Masks:
    def mask(number: int) -> np.ndarray:
        places = iter(map(int, np.unravel_index(number, leading)) if leading else ())
        index = tuple(0 if side == 1 else next(places, slice(None)) for side in array.shape)
        with blaming(path), parsing("a mask"):
            return np.nan_to_num(array.fetch(index)) != 0

    return mask
