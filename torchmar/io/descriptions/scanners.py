"""Scanner files, presets and config files. All are TOML with some of the same tables."""

from importlib import resources
from pathlib import Path
from typing import Any

from torchmar.geometry import Beam, FanBeam, ImageGrid, ParallelBeam
from torchmar.io.descriptions.spectra import read_spectrum
from torchmar.io.descriptions.text import read_toml
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import DataFormat
from torchmar.physics.scan import Scanner
from torchmar.simulation import Simulation
from torchmar.support.errors import InputError, blaming, suggest

VERSION = 1  # a file may say `version = 1`; one that does not is version 1
SCANNER_TABLES = ("geometry", "image", "data")
_KINDS = ("parallel", "fan-flat", "fan-arc")
_WORDS = (
    "kind",
    "method",
    "window",
    "prior_from",
    "metal",
    "implants",
    "center_bin",
)  # whose values may be in any case
_PRESETS = Path(str(resources.files("torchmar.io.descriptions") / "presets"))
_EXAMPLE = f"for an example, see {_PRESETS / 'aapm.toml'}"

Tables = dict[str, dict[str, Any]]


def load_scanner(source: str | Path) -> Scanner:
    """The scanner of a preset's name (``"aapm"``, ``"syndeeplesion"``) or of a TOML file."""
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
    """The tables of a scanner or config file, with a spectrum file's name replaced by its rows."""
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
        for name, record in (("data", DataFormat), ("method", Settings), ("simulation", Simulation)):
            with blaming(f"[{name}]"):
                record(**tables.get(name, {}))
    return tables


def merge(*layers: Tables) -> Tables:
    """Later layers win, key by key. A value of ``None`` stands for a flag that was not given."""
    merged: Tables = {}
    for layer in layers:
        for name, table in layer.items():
            given = {key: value for key, value in table.items() if value is not None}
            if name == "geometry" and "kind" in given:
                merged.pop(name, None)  # another kind of beam has other keys
            for one, other in (("kvp", "spectrum"), ("spectrum", "kvp")):
                if name == "data" and one in given:
                    merged.get(name, {}).pop(other, None)
            merged[name] = merged.get(name, {}) | given
    return merged


def from_tables(tables: Tables) -> Scanner:
    for name in SCANNER_TABLES:
        if not tables.get(name):
            raise InputError(f"the table [{name}] is missing; {_EXAMPLE}")
    with blaming("[geometry]"):
        find_center = tables["geometry"].get("center_bin") == "auto"
        geometry = _beam(tables["geometry"] | ({"center_bin": None} if find_center else {}))
    with blaming("[image]"):
        image = ImageGrid(**tables["image"])
    with blaming("[data]"):
        if "kind" not in tables["data"]:
            raise InputError("'kind' is missing; set it to counts, log or water-corrected")
        data = DataFormat(**tables["data"])
    return Scanner(geometry, image, data, find_center=find_center)


def to_tables(scanner: Scanner) -> Tables:
    """The inverse of :func:`from_tables`, with every default spelt out."""
    geometry = scanner.geometry.model_dump(mode="json", exclude_none=True)
    kind = f"fan-{geometry.pop('detector')}" if "detector" in geometry else "parallel"
    return {
        "geometry": {"kind": kind, **geometry} | ({"center_bin": "auto"} if scanner.find_center else {}),
        "image": scanner.image.model_dump(mode="json"),
        "data": scanner.data.model_dump(mode="json", exclude_none=True),
    }


def _beam(fields: dict[str, Any]) -> Beam:
    kind = fields.pop("kind", None)
    if kind not in _KINDS:
        problem = "'kind' is missing" if kind is None else f"unknown kind '{kind}'"
        raise InputError(f"{problem}; {suggest(str(kind), _KINDS)}")
    if "detector" in fields:
        raise InputError('unknown key \'detector\'; say kind = "fan-flat" or "fan-arc"')
    return ParallelBeam(**fields) if kind == "parallel" else FanBeam(detector=kind.removeprefix("fan-"), **fields)
