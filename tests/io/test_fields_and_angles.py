from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from tests.io.projections import (
    AIR,
    BINS,
    COUNTS,
    DARK,
    FLAT,
    LOGS,
    ROWS,
    SINOGRAMS,
    STEPS,
    VIEWS,
    check,
    exchange,
    hdf5,
    load,
    scanner,
)
from torchmar import InputError

GAIN = np.linspace(0.5, 1.5, BINS)
LIT = COUNTS - DARK
EXPOSURES = np.stack([AIR * 0.99, AIR * 1.01, AIR * 0.98, AIR * 1.02])
INTERLACED = np.r_[STEPS[::2], STEPS[1::2]]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("key", ["exchange/data", "/exchange1/data", "exchange1"])
def test_fields_and_angles_come_from_the_datas_own_group(key):
    hdf5("a.h5", exchange(theta=STEPS) | exchange("exchange1", GAIN, theta=2 * STEPS))
    check("a.h5", scanner(key=key))
    check("a.h5", scanner(key=key), flat="data_white")
    assert load("a.h5", scanner(key=key))[0].scanner.geometry.arc_deg == (360 if "1" in key else 180)


@pytest.mark.parametrize("other", [{}, {"data": None}])
def test_another_scans_flat_is_never_taken(other):
    hdf5("a.h5", exchange(**other) | {"exchange1/data": LIT})
    scan, notes = load("a.h5", scanner(key="exchange1/data"))
    np.testing.assert_array_equal(scan.sinogram, LIT.swapaxes(0, 1))
    assert "flat field, as being another scan's" in notes


def test_fields_elsewhere_in_the_entry_are_found_unless_they_tie():
    one = {"entry1/instrument/detector/data": LIT, "entry1/instrument/bright_field/data": EXPOSURES}
    check(hdf5("a.h5", one | {"entry0/data": LIT, "entry0/flat": AIR * GAIN}), scanner(key="entry1"))
    check(hdf5("a.h5", {"a/data": LIT, "b/data": LIT, "flat": AIR}), scanner(key="b"))
    with pytest.raises(InputError, match="name one with --flat"):
        load(hdf5("a.h5", {"scan/data": LIT, "old/flat": AIR * GAIN, "new/flat": AIR}))
    with pytest.raises(InputError, match="name one with --key"):
        load(hdf5("a.h5", {"scans/a": LIT, "scans/b": LIT}), scanner(key="scans"))


def test_flats_before_and_after_are_averaged():
    check(hdf5("a.h5", {"data": LIT, "data_white_pre": EXPOSURES[:1], "data_white_post": EXPOSURES[1:]}))


@pytest.mark.parametrize(
    ("data", "flat", "logs"),
    [
        (LIT, EXPOSURES, SINOGRAMS),
        (LIT, EXPOSURES.T, SINOGRAMS),
        (LIT, np.stack([AIR * 0.9, AIR, AIR * 1.1]), SINOGRAMS),
        (LIT * STEPS[:, None, None].clip(1), AIR * STEPS[:, None, None].clip(1), SINOGRAMS),
        (LIT.swapaxes(0, 1), EXPOSURES, SINOGRAMS),
        (LIT.swapaxes(0, 1), EXPOSURES.swapaxes(0, 1), SINOGRAMS),
        (LIT.swapaxes(0, 1), np.stack([AIR * 0.99, AIR, AIR * 1.01]), SINOGRAMS),
        (LIT.swapaxes(0, 1), np.stack([AIR * 0.99, AIR, AIR * 1.01], 1), SINOGRAMS),
        (np.stack([LIT] * 2), EXPOSURES, np.stack([SINOGRAMS] * 2)),
        (np.stack([LIT] * 3), AIR, np.stack([SINOGRAMS] * 3)),
        (np.stack([LIT, 2 * LIT]), np.stack([EXPOSURES, 2 * EXPOSURES]), np.stack([SINOGRAMS] * 2)),
        (LIT[:, 1], EXPOSURES[:, 1], SINOGRAMS[1]),
        (LIT[:, 1:2], EXPOSURES[:, 1:2], SINOGRAMS[1]),
        (np.exp(-SINOGRAMS) * AIR[1], EXPOSURES[:, 1], SINOGRAMS),
        (np.exp(-LOGS) * AIR[1], AIR[1], SINOGRAMS),
    ],
)
def test_each_row_gets_its_own_flat(data, flat, logs):
    np.save("a.npy", data), np.save("flat.npy", flat)
    check("a.npy", logs=logs, flat="flat.npy")


@pytest.mark.parametrize(
    ("data", "shape"),
    [
        *[(LIT, shape) for shape in [(4, 8), (ROWS, 8), (4, 6), (1, 8), (8,), (ROWS, 1)]],
        *[(LIT[:, 0], (4, 8)), (LIT[:, :1], (1, 8)), (LIT[:, 0], (8,)), (np.stack([LIT] * 2), (4, 8))],
        *[(LIT.swapaxes(0, 1), shape) for shape in [(4, 8), (ROWS, 8), (8,)]],
    ],
)
def test_a_flat_of_other_rows_is_refused(data, shape):
    np.save("a.npy", data), np.save("flat.npy", np.ones((*shape, BINS)) * np.linspace(6e3, 14e3, shape[-1])[:, None])
    with pytest.raises(InputError, match=r"flat.npy: has shape .* detector row"):
        load("a.npy", flat="flat.npy")


def test_a_flat_may_be_pages_raw_frames_or_a_folder():
    np.save("a.npy", LIT), EXPOSURES.tofile("flat.raw"), Path("fields").mkdir()
    tifffile.imwrite("flat.tif", EXPOSURES, photometric="minisblack", compression="zlib")
    for number, exposure in enumerate([AIR * 0.9, AIR, AIR * 1.1]):
        tifffile.imwrite(f"fields/flat{number}.tif", exposure), tifffile.imwrite(f"fields/dark{number}.tif", 0 * DARK)
    for flat in ("flat.raw", "flat.tif", "fields"):
        check("a.npy", flat=flat, dark="fields")


def test_matlabs_axes_run_the_other_way():
    scipy.io.savemat("a.mat", {"data": np.stack([LIT] * 2).T, "flat": EXPOSURES.T})
    check("a.mat", logs=np.stack([SINOGRAMS] * 2, 1))


def test_as_many_rows_as_views_are_still_rows_in_data_exchange():
    rows = np.arange(VIEWS) % ROWS
    check(hdf5("a.h5", {name: array[:, rows] for name, array in exchange().items()}), logs=SINOGRAMS[rows])


@pytest.mark.parametrize("noise", [0, 3])
def test_a_dead_row_takes_its_neighbours_readings(noise):
    counts, flat = COUNTS.copy(), FLAT.copy()
    counts[:, 0], flat[0] = DARK[0], DARK[0] + noise * (-1) ** np.arange(BINS)
    hdf5("a.h5", exchange(data=counts, data_white=flat))
    assert "detector row 0 is dead" in check("a.h5", logs=SINOGRAMS[[1, 1, 2]])
    with pytest.raises(InputError, match="not swapped"):
        load("a.h5", flat="data_dark", dark="data_white")


def test_dead_bins_in_the_flat_are_named():
    hdf5("a.h5", exchange(data_white=np.where(np.arange(BINS) == 1, 0, FLAT)))
    notes = check("a.h5")
    assert "repaired bin 1, dead in the flat field" in notes
    assert "NaN" not in notes


@pytest.mark.parametrize("seed", range(8))
def test_rows_of_air_or_of_an_opaque_holder_are_not_refused(seed):
    noise = np.random.default_rng(seed).normal(size=(BINS, BINS))
    for kind, row in (
        ("log", noise / 20),
        ("log", 0.02 * np.linspace(-1, 1, BINS) ** 2 + 0 * noise),
        ("counts", noise),
    ):
        np.save("a.npy", row)
        load("a.npy", scanner(kind, views=BINS))


def angles_of(theta, units=None, **geometry):
    with h5py.File(hdf5("a.h5", {"data": LOGS, "theta": theta}), "a") as file:
        file["theta"].attrs.update({"units": units} if units else {})
    scan, notes = load("a.h5", scanner("log", **geometry))
    return scan.scanner.geometry, notes


@pytest.mark.parametrize(
    ("theta", "units", "geometry", "used", "note"),
    [
        (STEPS + 1e-3, None, {}, STEPS, None),
        (np.radians(STEPS).astype("f4"), None, {}, STEPS, None),
        (2 * STEPS, None, {}, 2 * STEPS, "were used"),
        (np.radians(2 * STEPS), np.bytes_("Radians"), {}, 2 * STEPS, "were used"),
        (np.linspace(0, 180, VIEWS), "deg", {}, np.linspace(0, 180, VIEWS), "were used"),
        ((STEPS + 270) % 360, None, {}, STEPS + 270, "were used"),
        (-STEPS, None, {}, -STEPS, "were used"),
        (np.radians(INTERLACED), None, {}, INTERLACED, "were used"),
        (STEPS, None, {"start_deg": 90, "arc_deg": -180}, 90 - STEPS, "the scanner's were kept"),
        (STEPS + 20, None, {"arc_deg": -180}, -STEPS, "the scanner's were kept"),
        (INTERLACED, None, {"start_deg": 90, "arc_deg": -180}, 90 - INTERLACED, "with the scanner's start_deg"),
        (2 * STEPS, None, {"angles_deg": INTERLACED}, INTERLACED, None),
        (0 * STEPS, None, {}, STEPS, "all the same"),
        (STEPS * np.nan, None, {}, STEPS, "not all finite"),
        (STEPS[:5], None, {}, STEPS, "5 for 12 views"),
        (STEPS * (STEPS < 100), None, {}, STEPS, "end in zeros"),
        (np.radians(STEPS), "degrees", {}, STEPS, "cover only"),
    ],
)
def test_a_files_own_angles(theta, units, geometry, used, note):
    beam, notes = angles_of(theta, units, **geometry)
    np.testing.assert_allclose(np.degrees(beam.view_angles()), used, atol=1e-4)
    assert (beam.angles_deg is None) == (np.ptp(np.diff(used)) < 1e-6)
    assert note in notes if note else not notes


def nxtomo(keys, **more):
    keys = np.array(keys)
    frames, angles = np.full((len(keys), ROWS, BINS), 7, "f4"), np.zeros(len(keys))
    shown = (keys == 0) | (keys == 3)
    frames[shown], angles[shown], frames[keys == 3], frames[keys == 2] = COUNTS, 2 * STEPS, 7, DARK
    frames[keys == 1] = [FLAT + 50, FLAT - 50]
    detector = {"data": frames, "image_key": keys.clip(0), "image_key_control": keys} | more
    arrays = {f"entry/instrument/detector/{name}": array for name, array in detector.items()}
    link = h5py.SoftLink("/entry/instrument/detector/data")
    return hdf5("a.nx", arrays | {"entry/sample/rotation_angle": angles, "entry/data/data": link})


def test_image_key_splits_the_frames():
    path = nxtomo([2, 2, 1, *[0] * VIEWS, 1, -1, -1])
    assert "12 projections, 2 flat, 2 dark, 2 for alignment" in check(path)
    assert load(path)[0].scanner.geometry.arc_deg == 360
    with pytest.raises(InputError, match="set views = 12"):
        load(path, scanner(views=18))
    with pytest.raises(InputError, match="frames in its image_key"):
        load(
            nxtomo([2, 1, 1, *[0] * VIEWS], image_key=[0] * VIEWS, image_key_control=[0] * VIEWS),
            scanner(key="entry/data"),
        )


@pytest.mark.parametrize("views", [VIEWS, VIEWS - 1])
def test_invalid_frames_are_left_out(views):
    path = nxtomo([2, 1, 1, 0, 0, 3, *[0] * (VIEWS - 3)])
    check(path, scanner(views=views), np.delete(SINOGRAMS, 2, 1))
    assert load(path, scanner(views=views))[0].scanner.geometry.angles_deg == tuple(np.delete(2 * STEPS, 2))
