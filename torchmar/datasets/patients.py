"""Clean CT slices, made ready for a scanner: checked, centred, and within its field of view."""

import collections
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmar.datasets.images import Image, as_array, images_in, images_of, is_path
from torchmar.geometry import ImageGrid
from torchmar.physics.scan import Scanner
from torchmar.preprocess.levels import doubt_of_hu
from torchmar.simulation.resampling import AIR_HU, centred_on, onto
from torchmar.simulation.sites import body_of
from torchmar.support.errors import InputError, Note, warn

_METAL_HU = 2850.0  # a little under the values at which scanners clip metal
_SMALLEST_BODY_MM2 = 500.0
_FILLED = 0.95  # of the field's radius, by a body that has to be shrunk


class Patient(NamedTuple):
    hu: np.ndarray  # int16, on the scanner's grid
    pixel_mm: float  # in the patient. It is above the scanner's if the patient was shrunk.


def patients_in(source: Any, scanner: Scanner) -> list[Patient]:
    """The slices that show a body and no metal. A note counts the others."""
    patients: list[Patient] = []
    skipped: collections.Counter[str] = collections.Counter()
    for image in _images(source):
        if not np.isfinite(image.hu).all():
            raise InputError(f"{image.origin}: has values that are not finite; replace them with -1000 HU")
        if image.hu.max() >= _METAL_HU:
            skipped[f"with metal (over {_METAL_HU:.0f} HU)"] += 1
        elif doubt := doubt_of_hu([image.hu]):
            skipped[f"that may not be in HU, as {doubt[0]}"] += 1
        elif (patient := _in_field(image, scanner)) is None:
            skipped["without a body"] += 1
        else:
            patients.append(patient)
    reasons = ", ".join(f"{count} {reason}" for reason, count in skipped.most_common(3))
    if not patients:
        raise InputError(f"there are no clean slices{reasons and f', only {reasons}'}; give CT in HU without metal")
    if skipped:
        warn(Note(f"left out {skipped.total()} slice(s): {reasons}"))
    return patients


def _images(source: Any) -> Iterator[Image]:
    if is_path(source):
        return images_in(Path(source))
    if not hasattr(source, "shape") and np.iterable(source):
        return itertools.chain.from_iterable(map(_images, source))
    return images_of(as_array(source, "each source that is not a path"), "an array")


def _in_field(image: Image, scanner: Scanner) -> Patient | None:
    """What lies outside the circle that the image and every view hold, such as the table's ends, becomes air."""
    grid = ImageGrid(size=scanner.image.size, pixel_mm=scanner.image.pixel_mm)
    seen_mm = np.abs(scanner.geometry.ray_offsets_mm()[[0, -1]]).min() - np.hypot(*scanner.image.center_mm)
    field_mm = min(min(grid.size) * grid.pixel_mm / 2, seen_mm) - grid.pixel_mm
    if field_mm < 4 * grid.pixel_mm:
        raise InputError("the scanner sees too little of its image in every view; centre the detector and the image")
    own = centred_on(grid, image.hu.shape, image.pixel_mm)
    step = max(int(2 / own.pixel_mm), 1)
    body = body_of(image.hu[::step, ::step], step * own.pixel_mm)
    if body.sum() * (step * own.pixel_mm) ** 2 < _SMALLEST_BODY_MM2:
        return None
    x, y = (np.broadcast_to(each[::step, ::step], body.shape)[body] for each in own.coordinates_mm())
    middle = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    scale = min(_FILLED * field_mm / np.hypot(x - middle[0], y - middle[1]).max(), 1)
    hu = onto(image.hu, own.replace(center_mm=np.negative(middle)).scaled(scale), grid, AIR_HU)
    hu = np.where(np.hypot(*grid.coordinates_mm()) < field_mm, hu, AIR_HU)
    return Patient(np.rint(hu).astype(np.int16), grid.pixel_mm / scale)
