"""A tiny scan whose every view, row and bin can be told from the others."""

import warnings

import h5py
import numpy as np

import torchmar

VIEWS, ROWS, BINS = 12, 3, 30
STEPS = np.arange(VIEWS) * 180 / VIEWS
_RANDOM = np.random.default_rng(0)
LOGS = (np.clip(1.3 - np.linspace(-1.5, 1.5, BINS) ** 2, 0, None) * _RANDOM.uniform(1, 2, (VIEWS, ROWS, 1))).astype(
    "f4"
)
AIR = (1e4 * np.linspace(0.6, 1.4, ROWS)[:, None] * _RANDOM.uniform(0.8, 1.2, (ROWS, BINS))).astype("f4")
DARK = _RANDOM.uniform(90, 110, (ROWS, BINS)).astype("f4")
COUNTS, FLAT = AIR * np.exp(-LOGS) + DARK, AIR + DARK
SINOGRAMS = LOGS.swapaxes(0, 1)


def scanner(kind="counts", key=None, **geometry):
    beam = torchmar.ParallelBeam(**{"views": VIEWS, "bins": BINS, "bin_mm": 1} | geometry)
    return torchmar.Scanner(beam, torchmar.ImageGrid(size=24, pixel_mm=1), torchmar.DataFormat(kind=kind, key=key))


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def exchange(group="exchange", gain=1, **more):
    arrays = {"data": COUNTS * gain, "data_white": np.stack([FLAT * gain] * 2), "data_dark": DARK[None] * gain} | more
    return {f"{group}/{name}": array for name, array in arrays.items() if array is not None}


def load(path, described=None, **options):
    """The scan, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = torchmar.load_scan(path, described or scanner(), **options)
    return scan, "\n".join(str(warning.message) for warning in caught)


def check(path, described=None, logs=SINOGRAMS, **options):
    """Asserts that the file gives ``logs``, and returns its warnings."""
    scan, notes = load(path, described, **options)
    found = -np.log(scan.sinogram / scan.scanner.data.photons) if scan.scanner.data.kind == "counts" else scan.sinogram
    assert found.shape == logs.shape
    np.testing.assert_allclose(found, logs, atol=1e-4)
    return notes
