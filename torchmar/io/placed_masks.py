"""A metal mask from DICOM images, DICOM structures or a volume file, laid over the input by its place in space."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.geometry import VolumeGrid
from torchmar.io.images.placement import Place, brought_over
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice, Stack
from torchmar.support.errors import InputError, Note, blaming

Masks = Callable[[int], np.ndarray]  # of each slice
_CURE = "save it with the image's origin, spacing and directions, or as .npy in the order of image.npy"


class MetalMask(NamedTuple):
    """``moved`` says that earlier releases, which ignored most of its place, may have put it elsewhere."""

    of_slice: Masks
    notes: tuple[str, ...] = ()
    moved: bool = False


def _images(path: Path) -> Stack:
    from torchmar.io.images.dicom.kinds import MASKS

    items, damaged, _ = contents(path, Reader(pixel_mm=1.0, series=MASKS))
    if damaged or len(items) != 1:
        raise InputError(damaged[0] if damaged else f"{path}: holds {len(items)} masks; give one")
    return items[0].open()


class MaskFile:
    """The images in a mask's file or folder, or, if names are given for them, its ``structures``."""

    def __init__(self, path: Path, image: Stack, structures: Sequence[str] | None = None) -> None:
        from torchmar.io.images.dicom.structures.masks import Drawn

        self.path, self._image = path, image
        grid = image.scanner.image if image.scanner else None
        self.on_cone = isinstance(grid, VolumeGrid)
        self.target = Place.of_grid(grid) if isinstance(grid, VolumeGrid) else image.place()
        self._own = _images(path) if structures is None else Drawn(path, structures, image, self.target)
        self.place = self._own.place()

    def as_drawn(self) -> MetalMask:
        """Structures always say where they lie."""
        assert self.place is not None
        return self.from_place(self.place, *self._own.notes)

    def laid_over(self) -> MetalMask:
        place, target = self.place, self.target
        if place is None or target is None:
            # The mask that a run wrote for an image without a place has none either.
            one_has = any(each is not None and each.anatomical for each in (place, target)) or self.on_cone
            return self._as_stored(f"the {'image' if place else 'mask'} has no place in space" if one_has else "")
        if place.coincides(target):
            return self._as_stored("")
        # A mask that was saved from an array has the image's shape, and has lost its origin and perhaps its spacing.
        alike = sorted((len(place.planes), *place.size)) == sorted((len(target.planes), *target.size))
        alike = alike or (len(place.planes), place.size) == (1, target.size)
        lost = alike and not place.planes[0, 0].any() and not place.fills(target)
        if lost and (place.pixel_mm == 1).all() and not np.allclose(target.pixel_mm, 1):
            if not place.points_like(target):
                raise InputError(f"{self.path}: has no origin or spacing, and its axes are not the image's; {_CURE}")
            return self._as_stored("the mask's header has no origin or spacing")
        if lost and target.planes[0, 0].any():
            return self.from_place(place, "the mask has the image's shape, but its origin is 0; check metal.npy")
        if (target.anatomical or self.on_cone) and not place.anatomical:
            return self.from_place(place, "the mask's header gives no directions in the patient; check metal.npy")
        return self.from_place(place)

    def from_place(self, place: Place, *notes: str) -> MetalMask:
        """Its voxels are taken to lie at ``place``. A mask with one phase holds for every phase of the image."""
        target = self.target
        assert target is not None
        own, phases = place.phases(), target.phases()
        if own.max() not in (0, phases.max()):
            raise InputError(
                f"{self.path}: has {own.max() + 1} phases, but the image has {phases.max() + 1}; give a mask with one"
            )
        marked: dict[int, np.ndarray] = {}
        count = lost = 0
        for phase in range(own.max() + 1):
            pieces, found, part = self._pieces(np.flatnonzero(own == phase), place)
            numbers, seen = np.flatnonzero((phases == phase) | (own.max() == 0)), {0}
            with blaming(self.path):
                planes = brought_over(pieces, part, target.part(numbers), labels=True)
            for number, plane in zip(numbers.tolist(), planes, strict=True):
                marked[number] = np.flatnonzero(plane)
                seen.update(np.unique(plane.flat[marked[number]]).tolist())
            count, lost = count + found, lost + found + 1 - len(seen)
        if lost and lost == count:
            raise InputError(f"{self.path}: by its header, all of its metal lies outside the image's voxels; {_CURE}")
        if lost:
            notes += (f"{lost} of the mask's {count} pieces lie outside the image or between its voxels, and are lost",)

        def of_slice(number: int) -> np.ndarray:
            plane = np.zeros(target.size, bool)
            plane.flat[marked[number]] = True
            return plane

        note = Note("the mask was brought onto the image's voxels by its place in space")
        return MetalMask(self._whole(of_slice), (note, *notes), moved=True)

    def _read(self, number: int) -> np.ndarray:
        image = self._own.read(number)[0]
        assert isinstance(image, Slice)
        values = np.nan_to_num(image.hu)
        return values != 0 if self.on_cone else values > 0

    def _pieces(self, numbers: np.ndarray, place: Place) -> tuple[np.ndarray, int, Place]:
        """The mask's connected pieces in a box around them, each with its own label; their count; the box's place."""
        marked = [np.nonzero(self._read(number)) for number in numbers.tolist()]
        rows, columns = (
            slice(each.min(), each.max() + 1) if each.size else slice(0, 1)
            for each in map(np.concatenate, zip(*marked, strict=True))
        )
        part = place.part(numbers, rows, columns)
        box = np.zeros((len(numbers), *part.size), bool)
        for plane, (down, across) in zip(box, marked, strict=True):
            plane[down - rows.start, across - columns.start] = True
        pieces, count = ndimage.label(box, np.ones((3, 3, 3)))
        return pieces, count, part

    def _as_stored(self, doubt: str) -> MetalMask:
        """Voxel by voxel. Only for sinograms, whose images have y up, is a mask turned as a picture of it would be."""
        own, image = self._own, self._image
        size, shape = tuple(image.tables["image"]["size"]), (*own.leading, *own.tables["image"]["size"])
        slices = (image.tables["image"]["slices"],) if self.on_cone else image.leading
        if shape != (*slices, *size) and (shape != size or (self.on_cone and slices != (1,))):
            raise InputError(
                f"{self.path}: has shape {shape}, but the image has {(*slices, *size)}; give a mask of that shape"
            )

        def of_slice(number: int) -> np.ndarray:
            plane = self._read(number if own.leading else 0)
            return own.upright(plane) if image.scanner and not self.on_cone else plane

        notes = [f"{doubt}, so the mask was taken voxel by voxel; check its side in metal.npy"] if doubt else []
        return MetalMask(self._whole(of_slice), tuple(notes), moved=bool(doubt) and not image.scanner)

    def _whole(self, of_slice: Masks) -> Masks:
        """A cone scan is one item, whose mask is the whole volume."""
        if not self.on_cone:
            return of_slice
        return lambda _: np.stack([of_slice(number) for number in range(self._image.tables["image"]["slices"])])
