import contextlib
import dataclasses
import importlib.util
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import torchmar
from torchmar.pipeline import diagnosis

VIEWS, BINS = 20, 30
PROFILE = np.clip(1.3 - np.linspace(-1.5, 1.5, BINS) ** 2, 0, None)
LOGS = (PROFILE * np.random.default_rng(0).uniform(2, 2.1, (3, VIEWS, 1))).astype(np.float32)
COUNTS = (5e4 * np.exp(-LOGS[0])).round()


def scanner(kind="log", **data):
    beam = torchmar.ParallelBeam(views=VIEWS, bins=BINS, bin_mm=1)
    return torchmar.Scanner(beam, torchmar.ImageGrid(size=24, pixel_mm=1), torchmar.DataFormat(kind=kind, **data))


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["sino"] = array.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tiff_pages(path, array):
    with tifffile.TiffWriter(path) as file:
        for page in array.reshape(-1, *array.shape[-2:]):
            file.write(page, compression="zlib")


WRITERS = {
    "a.raw": lambda path, array: array.tofile(path),
    "a.npy": np.save,
    "fortran-big-endian.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">f8"))),
    "bins-first.npy": lambda path, array: np.save(path, array.swapaxes(-1, -2)[None, ..., None]),
    "projections.npy": lambda path, array: np.save(path, np.moveaxis(array, -2, 0)),
    "a.npz": lambda path, array: np.savez_compressed(path, angles=np.arange(VIEWS), sino=array, more=np.array([{}])),
    "v5.mat": lambda path, array: scipy.io.savemat(path, {"sino": array.T, "note": "text"}, do_compression=True),
    "v73.mat": matlab_73,
    "A.H5": lambda path, array: hdf5(path, **{"group/sino": array, "image": np.zeros((24, 24)), "note": "text"}),
    "a.tif": lambda path, array: tifffile.imwrite(path, array, byteorder=">", photometric="minisblack"),
    "pages.tiff": tiff_pages,
    "a.nii": lambda path, array: nibabel.Nifti1Image(array.T, np.eye(4)).to_filename(path),
    "a.nii.gz": lambda path, array: nibabel.Nifti2Image(array.T, np.eye(4)).to_filename(path),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(array, kind="log", **options):
    np.save("a.npy", array)
    return torchmar.load_scan("a.npy", scanner(kind), **options)


@pytest.mark.parametrize("array", [LOGS[0], LOGS], ids=["single", "stack"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reads_the_same_and_is_refused_when_cut_short(name, array):
    WRITERS[name](name, array)
    np.testing.assert_array_equal(torchmar.load_scan(name, scanner()).sinogram, array, strict=True)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) * 6 // 10])
    with pytest.raises(torchmar.InputError, match="truncated"):
        torchmar.load_scan(name, scanner())


def test_a_tiff_that_needs_a_codec_says_how_to_get_it(monkeypatch):
    Image.fromarray(LOGS[0]).save("a.tif", compression="tiff_lzw")
    if importlib.util.find_spec("imagecodecs"):
        np.testing.assert_array_equal(torchmar.load_scan("a.tif", scanner()).sinogram, LOGS[0])
        monkeypatch.setattr(tifffile.TiffPage, "asarray", lambda page: importlib.import_module("no_imagecodecs"))
    with pytest.raises(torchmar.InputError, match="pip install imagecodecs"):
        torchmar.load_scan("a.tif", scanner())


@pytest.mark.parametrize("dtype", [">f4", "float64", ">u2"])
def test_a_raw_file_of_another_type_needs_it_named(dtype):
    array, kind = (np.stack([COUNTS] * 2), "counts") if "u" in dtype else (LOGS, "log")
    array.astype(dtype).tofile("a.raw")
    np.testing.assert_array_equal(torchmar.load_scan("a.raw", scanner(kind), dtype=dtype).sinogram, array)
    with pytest.raises(torchmar.InputError, match="--dtype"):
        torchmar.load_scan("a.raw", scanner(kind))


@pytest.mark.parametrize("inside", [False, True], ids=["files", "same-file"])
def test_flat_and_dark_fields_even_out_the_detector(inside):
    gain, dark = np.random.default_rng(1).uniform(0.5, 1.5, (2, 3, BINS)) * [[[1e4]], [[100]]]
    readings, flats = np.exp(-LOGS) * gain[:, None] + dark[:, None], np.stack([gain + dark + 5, gain + dark - 5])
    hdf5("a.h5", data=readings.swapaxes(0, 1), **({"data_white": flats, "data_dark": dark} if inside else {}))
    np.save("flat.npy", flats), np.save("dark.npy", dark)
    with pytest.warns(UserWarning, match="field") if inside else contextlib.nullcontext():
        scan = torchmar.load_scan(
            "a.h5", scanner("counts"), **{} if inside else {"flat": "flat.npy", "dark": "dark.npy"}
        )
    np.testing.assert_allclose(scan.sinogram / scan.scanner.data.photons, np.exp(-LOGS), rtol=1e-4)


@pytest.mark.parametrize(("kind", "clean"), [("log", LOGS[0]), ("counts", COUNTS)])
def test_a_few_bad_readings_are_repaired_and_counted(kind, clean):
    array = clean.copy()
    array[3, 14], array[9, 15], array[12, 16], array[17, 14] = np.nan, np.inf, -np.inf, -7
    with pytest.warns(UserWarning, match="repaired 4 NaN"):
        np.testing.assert_allclose(load(array, kind).sinogram, clean, rtol=0.03)


def test_a_lost_view_is_filled_from_its_neighbours():
    array = LOGS[0].copy()
    array[7] = np.nan
    with pytest.warns(UserWarning, match="repaired 30"):
        np.testing.assert_allclose(load(array).sinogram[7], (array[6] + array[8]) / 2, rtol=1e-5)


def test_a_crowd_of_negative_counts_is_starvation_and_not_a_fault():
    array = COUNTS.copy()
    array[:, 13:17] = -2
    with pytest.warns(UserWarning, match="took 80 negative readings to mean no photons"):
        assert not load(array, "counts").sinogram[:, 13:17].any()


@pytest.mark.parametrize(
    ("array", "kind", "message"),
    [
        (LOGS[0] * np.nan, "log", "all are NaN"),
        (np.where(np.arange(BINS) % 3, LOGS[0], np.nan), "log", "200 of 600 readings"),
        (COUNTS, "log", 'set kind = "counts"'),
        (COUNTS / 5e4, "water-corrected", 'set kind = "counts"'),
        (LOGS[0], "counts", 'set kind = "log"'),
        (-LOGS[0], "log", "change its sign"),
        (np.zeros((24, 24)), "log", "looks like an image"),
        (LOGS[0] * 400 - 1000, "log", "image in HU"),
        (LOGS[0] * 1j, "log", "not real numbers"),
        (np.array([{}]), "log", "pickled"),
        (LOGS[:0], "log", "0 slices"),
    ],
)
def test_what_cannot_be_right_is_refused(array, kind, message):
    with pytest.raises(torchmar.InputError, match=message):
        load(array, kind)


def test_several_candidates_need_a_key():
    np.savez("a.npz", first=LOGS[0], second=LOGS[1])
    with pytest.raises(torchmar.InputError, match=r"\['first', 'second'\]; name one with --key"):
        torchmar.load_scan("a.npz", scanner())
    np.testing.assert_array_equal(torchmar.load_scan("a.npz", scanner(key="second")).sinogram, LOGS[1])


def test_a_header_that_promises_too_much_is_refused_unread():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("sino", (10**9, VIEWS, BINS), "f4", chunks=(1, VIEWS, BINS))
    with pytest.raises(torchmar.InputError, match="1 to 100,000"):
        torchmar.load_scan("a.h5", scanner())


def test_wrong_geometry_and_units_are_noticed(hips):
    lines, beam = np.log(2e6 / hips.sinogram.clip(1)), hips.scanner.geometry
    assert diagnosis.of_geometry(lines, beam) == []
    assert "center_bin = 74." in diagnosis.of_geometry(lines, beam.replace(center_bin=78))[0]
    assert "opposite sign" in diagnosis.of_geometry(lines, beam.replace(arc_deg=-360))[0]
    parallel = dataclasses.replace(hips.scanner, geometry=torchmar.ParallelBeam(views=60, bins=150, bin_mm=2.6))
    lines = np.log(2e6 / torchmar.simulate("pelvis", parallel).sinogram.clip(1))
    assert diagnosis.of_geometry(lines, parallel.geometry) == []
    assert "center_bin = 74." in diagnosis.of_geometry(lines, parallel.geometry.replace(center_bin=80))[0]
    assert diagnosis.of_units(hips.truth_hu) == []
    assert "times as dense" in diagnosis.of_units((hips.truth_hu + 1000) * 10 - 1000)[0]
    assert "times as dense" in diagnosis.of_units((hips.truth_hu + 1000) / 10 - 1000)[0]
