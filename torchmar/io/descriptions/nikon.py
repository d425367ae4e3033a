"""Nikon's ``.xtekct``. There is no public specification, so the signs are those of CIL's reader.

In the cabinet the rays run along +y, z is up, bins count along -x and rows downward. Seen from above, the object turns
clockwise.
"""

import collections
import contextlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.geometry import VolumeGrid
from torchmar.io.descriptions.foreign import Foreign, rotations
from torchmar.io.descriptions.numbers import NUMBER
from torchmar.io.descriptions.text import read_text
from torchmar.io.limits import MOST_SLICES
from torchmar.io.projections import angle_logs
from torchmar.io.projections.numbering import Numbering, pattern
from torchmar.io.projections.views import ViewSeries
from torchmar.io.registry import TIFF, format_of
from torchmar.physics.materials import HIGHEST_KEV, attenuation
from torchmar.support.errors import InputError, Note, blaming

_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3, "µm": 1e-3, "in": 25.4, "inch": 25.4}
_OF_THE_AXIS = ("CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "ObjectTilt")
_ALIASES = {"aluminium": "Al", "aluminum": "Al", "brass": "Cu", "steel": "Fe"}
_LEAST_ALUMINIUM_MM = 1.0  # for the tube's window, the air and the detector's cover
_LEAST_KEV = 30.0  # above the K edges of silver and tin
_LARGEST, _SMALLEST_MM = 1e12, 1e-9  # beyond these, sizes that follow from a number could overflow
_LISTED = re.compile(rf"\s*(\d+)(?:\s*:\s*|[\s;]+|,\s*)({NUMBER.pattern})")


class Xtekct:
    """The file's keys, in any letter case and from all its sections. Of a repeated key the first counts."""

    def __init__(self, path: Path) -> None:
        lines = [line.strip() for line in read_text(path).splitlines()]
        if "[xtekct]" not in map(str.lower, lines):
            raise InputError("has no section [XTekCT], so it is not Nikon's; check the path")
        pairs = (line.partition("=") for line in reversed(lines))
        self.path, self._values = path, {key.strip().lower(): value.strip() for key, _, value in pairs}

    def text(self, key: str) -> str:
        return self._values.get(key.lower(), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not (text := self.text(key)) and default is not None:
            return default
        if not text:
            raise InputError(f"has no {key}; it may be truncated, so copy it again")
        if not NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise InputError(f"{key} = {text!r:.40} should be a plain number; mend that line")
        if abs(value) > _LARGEST:
            raise InputError(f"{key} = {value:g} is far too large; mend that line")
        return value

    def length_mm(self, key: str, default: float | None = None) -> float:
        if (units := self.text("Units").lower() or "mm") not in _MM:
            raise InputError(f"has Units = {units!r:.20}, which is none of {', '.join(_MM)}; mend that line")
        return self.number(key, default) * _MM[units]

    def count(self, key: str) -> int:
        if not 1 <= (value := self.number(key)) <= MOST_SLICES or value % 1:
            raise InputError(f"{key} = {value:g} should be a whole number from 1 to {MOST_SLICES:,}; mend that line")
        return int(value)


def read_nikon(path: Path) -> Foreign:
    file, notes = Xtekct(path), list[str]()
    panel = {
        "rows": file.count("DetectorPixelsY"),
        "bins": file.count("DetectorPixelsX"),
        "row_mm": file.length_mm("DetectorPixelSizeY"),
        "bin_mm": file.length_mm("DetectorPixelSizeX"),
    }
    turns = rotations("z", _angles(file, notes)[:, None] - 180)
    planes = np.einsum("vij,pj->vpi", turns, _plane(file, panel["rows"] * panel["row_mm"], notes)).reshape(-1, 12)
    volume, data = _volume(file, notes), _data(file, notes)
    placed = any(file.number(key, 0) for key in _OF_THE_AXIS)
    find = bool(file.number("AutomaticCentreOfRotation", 0)) and not placed
    return Foreign(
        planes.tolist(), panel=panel, rigid=True, find_center=find, volume=volume, data=data, notes=tuple(notes)
    )


def nikon_views(path: Path) -> ViewSeries:
    """The TIFFs that the file names, or else the one series beside it. A last one that repeats the first is left."""
    file = Xtekct(path)
    views, named = file.count("Projections"), re.escape(file.text("Name") + file.text("InputSeparator"))
    inner = path.parent / file.text("InputFolderName").replace("\\", "/")
    folder = inner if inner.is_dir() else path.parent
    tiffs = [each for each in sorted(folder.iterdir()) if format_of(each) is TIFF]
    groups = collections.defaultdict(list)
    for tiff in (each for each in tiffs if each.name[0] != "."):
        groups[pattern(tiff)].append(tiff)
    whole = [files for files in groups.values() if len(files) in (views, views + 1)]
    own = [tiff for tiff in tiffs if re.fullmatch(rf"{named}_?\d+", tiff.stem, re.IGNORECASE)]
    if not own and len(whole) != 1:
        raise InputError(
            f"its {views:,} projections {file.text('Name'):.60}_0001.tif, ... are not in {folder}; "
            "copy them there, or give them as the input and this file as --scanner"
        )
    numbering = Numbering(own or whole[0])
    repeats = len(numbering.files) == views + 1 and not numbering.gaps()
    texts = tuple(filter(None, (path, _angle_file(file))))
    return ViewSeries(numbering.files[:views] if repeats else numbering.files, described_by=texts)


def _plane(file: Xtekct, height_mm: float, notes: list[str]) -> np.ndarray:
    """``(4, 3)``: source, detector, and the directions of bins and rows, from the axis before it has turned."""
    to_axis, to_detector = file.length_mm("SrcToObject"), file.length_mm("SrcToDetector")
    if not 0 < to_axis <= to_detector:
        raise InputError(f"SrcToObject = {to_axis:g} should lie between 0 and SrcToDetector = {to_detector:g}")
    top, bottom = (file.length_mm(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    offset = file.length_mm("ObjectOffsetX", 0) or (top + bottom) / 2 * to_axis / to_detector
    roll = file.number("ObjectRoll", 0) or -math.degrees(math.atan2(top - bottom, height_mm))
    shift_x, shift_y = (file.length_mm(f"DetectorOffset{axis}", 0) for axis in "XY")
    if shift_x or shift_y:
        notes.append("readers differ on the sign of DetectorOffsetX and Y; if edges are doubled, set center_bin")
    axis = rotations("XY", [-file.number("ObjectTilt", 0), roll])
    source, detector = [offset, -to_axis, 0], [offset - shift_x, to_detector - to_axis, shift_y]
    return np.array([source, detector, [-1, 0, 0], [0, 0, -1]]) @ axis


def _angles(file: Xtekct, notes: list[str]) -> np.ndarray:
    """A list of angles beside the file gives the steps. Its own start and direction vary, and are not used."""
    views, start, step = file.count("Projections"), file.number("InitialAngle", 0), file.number("AngularStep")
    even = start + step * np.arange(views)
    if (path := _angle_file(file)) is None or views == 1:
        return even
    with blaming(path.name):
        listed = _listed(path)
    if len(listed) not in (views, views + 1) or not np.ptp(listed):  # the scanner may repeat its first view
        notes.append(f"the list of angles has {len(set(listed)):,} for {views:,} views, so AngularStep was used")
        return even
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    angles = start + turned * (-1 if np.median(np.diff(turned)) * step < 0 else 1)
    if (worst := np.abs(angles - even).max()) <= max(0.02 * abs(step), 0.01):
        return even
    if (steady := angle_logs.without_false_scatter(angles, even, _view_files(file))) is not None:
        notes.append(Note("the list of angles beside the .xtekct scatters, but the views do not, so that was left out"))
        return steady
    notes.append(Note(f"used the list of angles beside the .xtekct, which is up to {worst:.3g}° from AngularStep's"))
    return angles


def _view_files(file: Xtekct) -> list[Path]:
    """None, if the file is only the scanner of a stack."""
    with contextlib.suppress(InputError):
        return nikon_views(file.path).views
    return []


def _angle_file(file: Xtekct) -> Path | None:
    beside = {path.name.lower(): path for path in file.path.parent.iterdir()}
    stems = file.text("Name").lower(), file.path.stem.lower(), ""
    return next(
        (beside[name] for end in (".ang", "_ctdata.txt") for stem in stems if (name := stem + end) in beside), None
    )


def _listed(path: Path) -> list[float]:
    """The angles in the last lines that count up one by one. A heading of ``_ctdata.txt`` has numbers too."""
    angles, last = list[float](), -2
    for found in filter(None, map(_LISTED.match, read_text(path).splitlines())):
        if int(found[1]) != last + 1:
            angles = []
        angles.append(float(found[2].replace(",", ".")))
        last = int(found[1])
    return angles


def _volume(file: Xtekct, notes: list[str]) -> dict[str, Any] | None:
    """It stays on the axis, since the directions of the file's offsets are not known, and grows to cover them."""
    if not all(file.text(f"{key}{axis}") for key in ("Voxels", "VoxelSize") for axis in "XYZ"):
        return None
    steps = [file.length_mm(f"VoxelSize{axis}") for axis in "XYZ"]
    if min(steps) < _SMALLEST_MM:
        raise InputError("has a VoxelSize that is not above 0; mend that line")
    x, y, z = (file.count(f"Voxels{axis}") * step for axis, step in zip("XYZ", steps, strict=True))
    offsets = [abs(file.length_mm(f"Offset{axis}", 0)) for axis in "XYZ"]
    if any(offsets):
        x = y = max(x, y) + 2 * max(offsets[:2])
        notes.append(Note("the .xtekct's volume is off the axis, so the default is a larger one about the axis"))
    size, slices = (round(y / steps[0]), round(x / steps[0])), round((z + 2 * offsets[2]) / steps[2])
    return VolumeGrid(size=size, pixel_mm=steps[0], slices=slices, slice_mm=steps[2]).model_dump()


def _data(file: Xtekct, notes: list[str]) -> dict[str, Any]:
    """The filter becomes the aluminium that attenuates as much at a quarter of the tube's voltage."""
    data: dict[str, Any] = {"kind": "counts", "photons": file.number("WhiteLevel", 0) or None}
    if not 20 <= (kvp := file.number("XraykV", 0)) <= HIGHEST_KEV:
        return data
    data["kvp"], material = kvp, file.text("Filter_Material").lower()
    if not file.text("Filter_ThicknessMM"):
        return data
    if not (thickness_mm := file.number("Filter_ThicknessMM")) or material == "none":
        return data | {"aluminium_mm": _LEAST_ALUMINIUM_MM}
    import xraydb

    with contextlib.suppress(ValueError, IndexError, KeyError):
        element = xraydb.atomic_symbol(xraydb.atomic_number(_ALIASES.get(material, material)))
        kev = max(kvp / 4, _LEAST_KEV)
        per_cm = xraydb.mu_elam(element, kev * 1e3) * xraydb.atomic_density(element)
        aluminium_mm = _LEAST_ALUMINIUM_MM + thickness_mm * float(per_cm / attenuation("aluminium", kev))
        return data | {"aluminium_mm": round(min(aluminium_mm, 100), 2)}
    notes.append("the .xtekct's Filter_Material is not known, so the usual filter was assumed; set aluminium_mm")
    return data
