"""RTK's geometry XML, as the page "3D Projection Geometry" of RTK's documentation defines it.

RTK turns about its y. Our x, y, z are its -x, z, y: a rotation, after which a supine, head-first patient's right,
front and head are +x, +y and +z.
"""

import contextlib
import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchmar.io.descriptions.foreign import Foreign, rotations
from torchmar.io.descriptions.text import read_text
from torchmar.support.errors import InputError

_ROOT = "RTKThreeDCircularGeometry"
_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
_LENGTHS = (
    *("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "SourceToDetectorDistance", "RadiusCylindricalDetector"),
)
_UNUSED = ("Matrix", "CollimationUInf", "CollimationUSup", "CollimationVInf", "CollimationVSup")
_OPEN_MM = 1e6  # RTK writes the largest number for a jaw that is not there
_COLLIMATED = (
    "the geometry's collimation is not used; shadows that stay in place are found in the projections, and jaws that "
    "move need --ignore-rays"
)
_OURS = np.array([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]])


def read_rtk(path: Path) -> Foreign:
    parameters, collimated = _parameters(path)
    views, notes = np.array(parameters), (_COLLIMATED,) * collimated
    source_x, source_y, to_centre, plane_x, plane_y, to_detector, radius = views[:, 3:].T
    if not to_detector.all():
        raise InputError("has no SourceToDetectorDistance, so it is a parallel beam; describe that in a scanner file")
    if radius.any() and not np.allclose([radius, source_x], [to_detector, 0 * source_x], 0, 1e-5 * abs(radius[0])):
        raise InputError(
            "has a cylindrical detector that is not curved about the source: RadiusCylindricalDetector must equal "
            "SourceToDetectorDistance, and SourceOffsetX be 0; resample the projections onto a flat detector"
        )
    turned = _OURS @ rotations("YXZ", views[:, :3])
    points = np.array([[source_x, source_y, to_centre], [plane_x, plane_y, to_centre - to_detector]])
    source, origin = np.einsum("vij,pjv->pvi", turned, points)
    planes = np.hstack([source, origin, turned[..., 0], turned[..., 1]])
    return Foreign(planes.tolist(), "cone-arc" if radius.any() else "cone-flat", data={"kind": "log"}, notes=notes)


def axes_of(tables: dict[str, dict[str, Any]]) -> np.ndarray | None:
    """The rotation from RTK's axes to ours, if the tables are of RTK's file, which alone describes no detector."""
    return _OURS if "foreign" in tables and not tables["foreign"]["panel"] else None


def _parameters(path: Path) -> tuple[list[list[float]], bool]:
    """``_ANGLES`` and ``_LENGTHS`` for each view, and whether any has jaws. A value holds until another is given."""
    try:
        root = ElementTree.fromstring(read_text(path).strip())
    except ElementTree.ParseError as error:
        raise InputError(f"is truncated or not XML ({error}); copy or export it again") from None
    if root.tag != _ROOT:
        raise InputError(f"is XML of <{root.tag:.40}>, and only RTK's <{_ROOT}> is read; check the path")
    if root.get("version", "3") not in ("2", "3"):
        raise InputError(f"has version {root.get('version')!r:.20}, and 2 and 3 are read; write it again with RTK")
    values, views = dict.fromkeys(_ANGLES + _LENGTHS, 0.0), list[list[float]]()
    for outer in root:
        for element in outer if outer.tag == "Projection" else [outer]:
            if element.tag in values:
                values[element.tag] = _number(element)
            elif element.tag not in _UNUSED:
                raise InputError(f"has the unknown element <{element.tag:.40}>; mend or remove it")
        if outer.tag == "Projection":
            views.append(list(values.values()))
    if not views:
        raise InputError("has no <Projection>; export it again")
    return views, any(_is_a_jaw(element) for element in root.iter())


def _is_a_jaw(element: ElementTree.Element) -> bool:
    with contextlib.suppress(ValueError):
        return element.tag.startswith("Collimation") and abs(float(element.text or "")) < _OPEN_MM
    return False


def _number(element: ElementTree.Element) -> float:
    try:
        value = float(element.text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"<{element.tag}> is {element.text or ''!r:.40}; write a number, with a decimal point")
    return value
