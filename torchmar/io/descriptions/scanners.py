"""Scanner files, presets and config files. All are TOML with some of the same tables.

Another program's geometry file becomes the further table ``foreign``, which lies under all the others.
"""

import math
from pathlib import Path
from typing import Any

from torchmar.geometry import Beam, ConeBeam, FanBeam, ImageGrid, ParallelBeam
from torchmar.geometry.poses import OWN_FIELDS
from torchmar.geometry.swept import field_of_view
from torchmar.io.descriptions import cones, numbers
from torchmar.io.descriptions.foreign import Foreign
from torchmar.io.descriptions.spectra import read_spectrum
from torchmar.io.descriptions.text import read_toml
from torchmar.io.registry import FORMATS, format_of
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import DataFormat
from torchmar.physics.scan import Scanner, Stored
from torchmar.support.description import Description
from torchmar.support.errors import InputError, blaming, suggest

VERSION = 1  # a file may say `version = 1`; one that does not is version 1
SCANNER_TABLES = ("geometry", "image", "data")
_KINDS = ("parallel", "fan-flat", "fan-arc", "cone-flat", "cone-arc")
_WORDS = (
    "kind",
    "method",
    "window",
    "prior_from",
    "metal",
    "implants",
    "center_bin",
    "axis",
)  # whose values may be in any case
_OF_FILES = {"axis": "geometry", "scale": "data", "offset": "data"}  # the fields of Stored, and their tables
_PRESETS = Path(__file__).with_name("presets")
_EXAMPLE = f"for an example, see {_PRESETS / 'aapm.toml'}"

Tables = dict[str, dict[str, Any]]


def load_scanner(source: str | Path) -> Scanner:
    """The scanner of a preset's name (``"aapm"``, ``"syndeeplesion"``) or of a TOML or Nikon ``.xtekct`` file."""
    tables = scanner_tables(source)
    with blaming(source):
        return from_tables(tables)


def scanner_tables(source: str | Path) -> Tables:
    presets = {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}
    if str(source).lower() in presets:
        return read_tables(presets[str(source).lower()])
    if not Path(source).is_file():
        raise InputError(f"the scanner '{source}' is neither a file nor a preset; {suggest(str(source), presets)}")
    return read_tables(Path(source))


def read_tables(path: Path) -> Tables:
    """The tables of a scanner or config file, with the names of other files replaced by what those hold."""
    if format_of(path).geometry:
        return {"foreign": _foreign(path)}
    known = (*SCANNER_TABLES, "method", "simulation")
    with blaming(path):
        if not (tables := read_toml(path)):
            raise InputError(f"is empty; {_EXAMPLE}")
        if (version := tables.pop("version", VERSION)) != VERSION:
            raise InputError(f"has version {version!r}, and this torchmar reads version {VERSION}; upgrade torchmar")
        for name, table in tables.items():
            if not isinstance(table, dict):
                raise InputError(f"'{name}' stands outside any table; put it under one of [{'], ['.join(known)}]")
            if name not in known:
                raise InputError(f"unknown table [{name}]; {suggest(name, known)}")
            for row in (table, *(table["implant"] if isinstance(table.get("implant"), list) else ())):
                if isinstance(row, dict):
                    row.update({key: row[key].strip().lower() for key in _WORDS if isinstance(row.get(key), str)})
        if isinstance(spectrum := tables.get("data", {}).get("spectrum"), str):
            tables["data"]["spectrum"] = read_spectrum(path.parent / spectrum)
        geometry = tables.get("geometry", {})
        if "file" in geometry:
            tables["foreign"] = _foreign(path.parent / str(geometry.pop("file")))
        _read_lists(geometry, path.parent)
        _check(tables)
    return tables


def merge(*layers: Tables) -> Tables:
    """Later layers win, key by key. A value of ``None`` stands for a flag that was not given."""
    merged: Tables = {}
    for layer in layers:
        if "foreign" in layer or _is_whole(layer):  # the two replace each other, while single keys add to either
            merged.pop("foreign", None)
            if "foreign" in layer and _is_whole(merged):
                del merged["geometry"]
        for name, table in layer.items():
            given = {key: value for key, value in table.items() if value is not None}
            if name == "geometry" and "kind" in given:  # another kind of beam has other keys
                binning = merged.pop(name, {}).get("binning")
                given = given if binning is None else {"binning": binning} | given
            for one, other in (("kvp", "spectrum"), ("spectrum", "kvp")):
                if name == "data" and one in given:
                    merged.get(name, {}).pop(other, None)
            merged[name] = merged.get(name, {}) | given
    return merged


def from_tables(tables: Tables) -> Scanner:
    cone, foreign = is_cone(tables), Foreign(**tables["foreign"]) if "foreign" in tables else None
    tables, stored = _without_stored(tables)
    if stored.axis == "horizontal" and not cone:
        raise InputError('[geometry]: axis = "horizontal" is for a cone beam; leave it out, and turn the views')
    if foreign is not None:
        own = foreign.data | ({"photons": None} if tables.get("data", {}).get("kind", "counts") != "counts" else {})
        with blaming("[geometry]"):
            tables = merge({"data": own}, tables) | {"geometry": foreign.geometry(tables.get("geometry", {}))}
    for name in SCANNER_TABLES:
        if not tables.get(name) and not (cone and name == "image"):
            raise InputError(f"the table [{name}] is missing; {_EXAMPLE}")
    with blaming("[geometry]"):
        find_center = tables["geometry"].get("center_bin") == "auto"
        fields = tables["geometry"] | ({"center_bin": None} if find_center else {})
        binning: Any = fields.pop("binning", 1) if cone else 1
        geometry = _beam(fields)
        default = field_of_view(cones.binned(geometry, binning)) if isinstance(geometry, ConeBeam) else None
    with blaming("[image]"):
        default = (foreign and foreign.grid(binning)) or default
        image = ImageGrid(**tables["image"]) if default is None else cones.volume(tables.get("image", {}), default)
    with blaming("[data]"):
        if "kind" not in tables["data"]:
            raise InputError("'kind' is missing; set it to counts, log or water-corrected")
        data = DataFormat(**tables["data"])
    return Scanner(geometry, image, data, find_center=find_center, binning=binning, stored=stored)


def is_cone(tables: Tables) -> bool:
    return "foreign" in tables or str(tables.get("geometry", {}).get("kind")).startswith("cone")


def to_tables(scanner: Scanner) -> Tables:
    """The inverse of :func:`from_tables`, with every default spelt out."""
    geometry = scanner.geometry.model_dump(mode="json", exclude_none=True)
    if "poses" in geometry:  # they decide the rest
        geometry = {name: geometry[name] for name in ("views", *OWN_FIELDS)}
    shape = "cone" if "rows" in geometry else "fan"
    kind = f"{shape}-{geometry.pop('detector')}" if "detector" in geometry else "parallel"
    if scanner.binning != 1:
        geometry["binning"] = scanner.binning
    tables = {
        "geometry": {"kind": kind, **geometry} | ({"center_bin": "auto"} if scanner.find_center else {}),
        "image": scanner.image.model_dump(mode="json"),
        "data": scanner.data.model_dump(mode="json", exclude_none=True),
    }
    for key, value in scanner.stored.model_dump(exclude_defaults=True).items():
        tables[_OF_FILES[key]][key] = value
    return tables


def _without_stored(tables: Tables) -> tuple[Tables, Stored]:
    tables, stored = {name: dict(table) for name, table in tables.items()}, Stored()
    for key, name in _OF_FILES.items():
        if key in tables.get(name, {}):
            with blaming(f"[{name}]"):
                stored = stored.replace(**{key: tables[name].pop(key)})
    return tables, stored


def _check(tables: Tables) -> None:
    """The tables that stand alone. A geometry or an image may be completed by another file."""
    records: dict[str, type[Description]] = {"data": DataFormat, "method": Settings}
    if "simulation" in tables:
        from torchmar.simulation import Simulation

        records["simulation"] = Simulation
    tables = _without_stored(tables)[0]
    for name, record in records.items():
        with blaming(f"[{name}]"):
            record(**tables.get(name, {}))


def _is_whole(tables: Tables) -> bool:
    keys = tables.get("geometry", {}).keys()
    return {"kind", "bins"} <= keys and bool(keys & {"views", "angles_deg", "poses"})


def _foreign(path: Path) -> dict[str, Any]:
    with blaming(path):
        if (read := format_of(path).geometry) is None:
            known = " nor ".join(each.name for each in FORMATS.values() if each.geometry)
            raise InputError(f'is neither {known}; for ASTRA\'s vectors write poses = "..."')
        return dict(vars(read(path)))


def _read_lists(geometry: dict[str, Any], folder: Path) -> None:
    if isinstance(geometry.get("angles_deg"), str):
        geometry["angles_deg"] = numbers.read_angles(folder / geometry["angles_deg"])
    if isinstance(geometry.get("poses"), str):
        unit_mm = geometry.pop("poses_unit_mm", 1)
        if type(unit_mm) not in (int, float) or not 0 < unit_mm < math.inf:
            raise InputError(f"poses_unit_mm = {unit_mm!r:.40} should be a length above 0, such as 10 for cm")
        geometry["poses"] = (numbers.read_poses(folder / geometry["poses"]) * unit_mm).tolist()


def _beam(fields: dict[str, Any]) -> Beam:
    kind = fields.pop("kind", None)
    if kind not in _KINDS:
        problem = "'kind' is missing" if kind is None else f"unknown kind '{kind}'"
        raise InputError(f"{problem}; {suggest(str(kind), _KINDS)}")
    if "detector" in fields:
        shape = "cone" if kind.startswith("cone") else "fan"
        raise InputError(f'unknown key \'detector\'; say kind = "{shape}-flat" or "{shape}-arc"')
    if kind == "parallel":
        return ParallelBeam(**fields)
    shape, _, detector = kind.partition("-")
    return (ConeBeam if shape == "cone" else FanBeam)(detector=detector, **fields)
