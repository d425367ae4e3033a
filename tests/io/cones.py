"""A tiny cone scan whose every view, row and bin can be told from the others."""

import json
from pathlib import Path

import numpy as np

import torchmar
from tests.io.projections import load
from torchmar.io.descriptions.scanners import read_tables
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader

SHAPE = VIEWS, ROWS, BINS = 14, 24, 30
_RANDOM = np.random.default_rng(0)
_PROFILE = np.clip(1.3 - np.linspace(-1.5, 1.5, BINS) ** 2, 0, None)
LOGS = (_PROFILE * np.linspace(1, 1.5, ROWS)[:, None] * np.linspace(1, 1.4, VIEWS)[:, None, None]).astype("f4")
AIR = (1e4 * _RANDOM.uniform(0.8, 1.2, (ROWS, BINS))).astype("f4")
DARK = _RANDOM.uniform(90, 110, (ROWS, BINS)).astype("f4")
COUNTS, FLAT = AIR * np.exp(-LOGS) + DARK, AIR + DARK
CIRCLE = {"views": VIEWS, "row_mm": 1.5, "bin_mm": 2, "source_to_center_mm": 200, "source_to_detector_mm": 400}
POINTS = _RANDOM.uniform(-8, 8, (5, 3))


def toml(name="more.toml", **tables):
    lines = []
    for title, table in tables.items():
        lines += [f"[{title}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items() if value is not None)]
    Path(name).write_text("\n".join(lines))
    return name


def scanner(data="log", image=None, **geometry):
    """The name of a scanner file."""
    circle = {} if "poses" in geometry else CIRCLE
    geometry = {"kind": "cone-flat", "rows": ROWS, "bins": BINS} | circle | geometry
    return toml("cone.toml", geometry=geometry, image=image or {}, data={"kind": data})


def logs_of(scan):
    return -np.log(scan.sinogram / scan.scanner.data.photons) if scan.scanner.data.kind == "counts" else scan.sinogram


def check(path, described=None, logs=LOGS, atol=1e-4, **options):
    """Asserts that the file gives ``logs``, and returns its warnings."""
    scan, notes = load(path, described or scanner(), **options)
    assert isinstance(scan.scanner.geometry, torchmar.geometry.ConeBeam)
    assert (scan.sinogram.shape, scan.sinogram.dtype) == (logs.shape, np.float32)
    np.testing.assert_allclose(logs_of(scan), logs, atol=atol)
    return notes


def stack_of(path, described=None, config=None, **flags):
    """As the command line opens its one input."""
    tables = (read_tables(Path(name)) if name else {} for name in (config, described))
    (item,) = contents(Path(path), Reader(*tables, **flags)).items
    return item.open()
