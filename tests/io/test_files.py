import json
import tomllib

import h5py
import numpy as np
import pytest

import torchmar
from tests.helpers import ROOT
from torchmar.io.descriptions.scanners import read_tables
from torchmar.support.files import atomic

SCANNER = """
[geometry]
kind = "parallel"
views = 4
bins = 6
bin_mm = 1.5

[image]
size = [4, 5]
pixel_mm = 1.5

[data]
kind = "log"
"""
SINOGRAM = np.arange(24, dtype=np.float32).reshape(4, 6) / 10


def scanner_from(folder, text=SCANNER):
    (folder / "scanner.toml").write_text(text)
    return torchmar.load_scanner(folder / "scanner.toml")


def test_the_presets_are_the_data_sets_scanners():
    aapm, lesion = torchmar.load_scanner("aapm"), torchmar.load_scanner("syndeeplesion")
    assert aapm.geometry == torchmar.FanBeam(
        detector="arc", views=1000, bins=900, start_deg=90, source_to_center_mm=550, source_to_detector_mm=950,
        bin_mm=1, center_bin=450.75, reverse_bins=True,
    )  # fmt: skip
    assert lesion.geometry == torchmar.FanBeam(
        views=640,
        bins=641,
        start_deg=180.28125,
        source_to_center_mm=396.92,
        source_to_detector_mm=793.84,
        bin_mm=0.67776,
    )
    assert (lesion.image.size, lesion.data.water_per_cm, lesion.data.key) == ((416, 416), 0.192, "ma_sinogram")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bin_mm", "bins_mm", r"scanner.toml: \[geometry\]: unknown key 'bins_mm'; did you mean 'bin_mm'"),
        ("[image]", "[imgae]", r"unknown table \[imgae\]; did you mean 'image'"),
        ('"parallel"', '"cone"', "unknown kind 'cone'"),
        ("views = 4", "", "'views' is missing"),
        ("views = 4", "views = ", "line 4"),
        ('kind = "log"', "kvp = 100", r"\[data\]: 'kind' is missing"),
        ('"log"', '"log"\nspectrum = "absent.csv"', "absent.csv: no such file"),
        ("[geometry]", "version = 2\n[geometry]", "upgrade torchmar"),
    ],
)
def test_a_wrong_scanner_file_names_the_cause(tmp_path, old, new, message):
    with pytest.raises(torchmar.InputError, match=message):
        scanner_from(tmp_path, SCANNER.replace(old, new))


def test_a_spectrum_file_is_found_beside_its_scanner_file(tmp_path):
    (tmp_path / "tube.csv").write_text("keV,photons\n0,0\n40,1\n80,3.5\n")
    assert scanner_from(tmp_path, SCANNER + 'spectrum = "tube.csv"').data.spectrum == ((40, 1), (80, 3.5))


def test_each_sinogram_format_reads_the_same(tmp_path):
    SINOGRAM.tofile(tmp_path / "a.raw")
    np.save(tmp_path / "a.npy", SINOGRAM.astype(float)[None])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/readings"], file["image"] = SINOGRAM, np.zeros((4, 5))
    for name in ("a.raw", "a.npy", "a.h5"):
        np.testing.assert_array_equal(torchmar.load_scan(tmp_path / name, scanner_from(tmp_path)).sinogram, SINOGRAM)


def test_a_scan_file_holds_the_whole_scan(tmp_path, hips):
    torchmar.save_scan(hips, tmp_path / "scan.npz")
    again = torchmar.load_scan(tmp_path / "scan.npz")
    assert again.scanner == hips.scanner
    for name in ("sinogram", "truth_hu", "truth_metal"):
        np.testing.assert_array_equal(getattr(again, name), getattr(hips, name))


def test_version_1_scan_files_open(tmp_path):
    """The layout is spelt out here, so that it cannot drift along with the code that writes it."""
    header = {"version": 1, "scanner": tomllib.loads(SCANNER)}
    np.savez(tmp_path / "old.npz", torchmar_scan=json.dumps(header), sinogram=SINOGRAM, truth_hu=np.ones((4, 5)))
    scan = torchmar.load_scan(tmp_path / "old.npz")
    assert scan.scanner == scanner_from(tmp_path)
    assert np.array_equal(scan.sinogram, SINOGRAM)
    assert scan.truth_hu.sum() == 20
    np.savez(tmp_path / "new.npz", torchmar_scan=json.dumps(header | {"version": 99}), sinogram=SINOGRAM)
    with pytest.raises(torchmar.InputError, match="version 99"):
        torchmar.load_scan(tmp_path / "new.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write_and_fail():
        with atomic(tmp_path / "result.txt") as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "result.txt").write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        write_and_fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_the_experiments_configs_are_valid(path):
    assert {"method", "simulation"} <= read_tables(path).keys()
