"""Formats that a user's own function reads."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import torchmar
from tests.io import cones
from tests.io.projections import COUNTS, FLAT, SINOGRAMS, scanner
from torchmar.io import registry
from torchmar.io.descriptions.scanners import to_tables

WATER = scanner("water-corrected")
SCAN = torchmar.Scan(SINOGRAMS[0], WATER)
HU = np.where(np.hypot(*np.mgrid[-16:16, -16:16]) < 12, 20, -1000).astype("i2")


@pytest.fixture(autouse=True)
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = dict(registry.FORMATS)

    @torchmar.register_reader(".xyz")
    def read(path):
        if isinstance(held := pickle.loads(path.read_bytes()), Exception):
            raise held
        return held

    yield read
    registry.FORMATS.clear()
    registry.FORMATS.update(before)


def write(name, held):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(pickle.dumps(held))
    return name


def configuration(folder):
    return json.loads(Path(folder, "run.json").read_text("utf-8"))["configuration"]


def test_a_scan_needs_no_scanner(run):
    loaded = torchmar.load_scan(write("a.XYZ", SCAN))
    assert loaded.scanner == WATER
    np.testing.assert_array_equal(loaded.sinogram, SCAN.sinogram)
    assert run("reconstruct a.XYZ --method fbp --out out")[0] == 0
    np.testing.assert_allclose(np.load("out/image.npy"), torchmar.reconstruct(SCAN, method="fbp"), atol=0.01)


def test_a_scans_scanner_lies_between_the_config_and_the_flags(run):
    write("a.xyz", SCAN)
    cones.toml("config.toml", image={"size": 8}, data={"kvp": 80})
    cones.toml("over.toml", image={"pixel_mm": 0.5})
    assert run("reconstruct a.xyz --config config.toml --scanner over.toml --method fbp --out out")[0] == 0
    used = configuration("out")
    assert (used["image"]["size"], used["image"]["pixel_mm"], used["data"]["kvp"]) == ([24, 24], 0.5, 80)
    assert torchmar.load_scan("a.xyz", scanner("log")).scanner == scanner("log")


def test_a_cone_scan_keeps_its_truth():
    cone = torchmar.load_scanner(cones.scanner())
    truth = np.ones(cone.image.shape, "f4")
    loaded = torchmar.load_scan(write("a.xyz", torchmar.Scan(cones.LOGS, cone, truth)))
    np.testing.assert_array_equal(loaded.sinogram, cones.LOGS)
    np.testing.assert_array_equal(loaded.truth_hu, truth)


def test_readings_need_a_scanner_and_may_have_fields(run):
    write("a.xyz", COUNTS)
    assert "a.xyz: does not describe its scanner" in run("reconstruct a.xyz")[2]
    loaded = torchmar.load_scan("a.xyz", scanner(), flat=write("flat.xyz", FLAT))
    np.testing.assert_allclose(loaded.sinogram / loaded.scanner.data.photons, (COUNTS / FLAT).swapaxes(0, 1), 1e-5)
    described = cones.toml(**to_tables(scanner()))
    assert run(f"reconstruct a.xyz --scanner {described} --flat flat.xyz --method fbp --out out")[0] == 0
    assert np.load("out/image.npy").shape == (3, 24, 24)


@pytest.mark.parametrize("hu", [HU, np.stack([HU, HU + 5])])
def test_images_bring_their_pixel_size(run, hu):
    write("a.xyz", (hu, 0.7))
    assert run("reconstruct a.xyz --method li --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), hu)
    assert configuration("out")["image"]["pixel_mm"] == 0.7
    assert run("reconstruct a.xyz --method li --pixel-mm 2 --out wide")[0] == 0
    assert configuration("wide")["image"]["pixel_mm"] == 2
    assert "a.xyz: holds CT images" in run("reconstruct a.xyz --scanner aapm")[2]
    with pytest.raises(torchmar.InputError, match="holds CT images"):
        torchmar.load_scan("a.xyz")


def test_a_folder_is_a_batch_for_the_command_and_a_stack_in_python(run):
    for name, sinogram in zip("abc", SINOGRAMS, strict=True):
        write(f"in/{name}.xyz", torchmar.Scan(sinogram, WATER))
    np.testing.assert_array_equal(torchmar.load_scan("in").sinogram, SINOGRAMS)
    write("in/d.xyz", torchmar.Scan(SINOGRAMS[0], scanner("log")))
    with pytest.raises(torchmar.InputError, match=r"d\.xyz: differs from a\.xyz"):
        torchmar.load_scan("in")
    write("in/d.xyz", (HU, 1))
    write("in/e.xyz", None)
    assert run("reconstruct in --method li --out out")[0] == 1
    assert sorted(path.parent.name for path in Path("out").glob("*/image.npy")) == ["a", "b", "c", "d"]
    assert "e.xyz: its reader returned NoneType" in Path("out/failures.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("held", "cause"),
    [
        (ValueError("bad\nmagic"), "bad magic"),
        (torchmar.InputError("is locked;\nunlock it"), "is locked; unlock it"),
        (FileNotFoundError("a.side is absent"), "a.side is absent"),
        ("text", "returned str"),
        ((HU, None), "returned tuple"),
        ((HU, float("nan")), "pixel_mm = nan"),
        ((HU[0], 1), "shape (32,)"),
        (np.zeros(()), "has shape ()"),
        (np.full(SCAN.sinogram.shape, "x"), "not real numbers"),
    ],
)
def test_a_reader_that_fails_is_one_line_that_names_the_file(run, held, cause):
    status, _, told = run(f"reconstruct {write('a.xyz', held)} --scanner {cones.toml(**to_tables(WATER))}")
    assert (status, told.count("\n")) == (2, 1)
    assert told.startswith("error: a.xyz: ")
    assert cause in told
    with pytest.raises(torchmar.InputError, match=r"^a\.xyz: "):
        torchmar.load_scan("a.xyz", WATER)


@pytest.mark.parametrize("suffix", [".npy", ".NII.gz", ".raw", ".xtekct", ".xml", ".mha", ".dcm", ".zip"])
def test_a_suffix_that_is_built_in_is_refused(suffix):
    with pytest.raises(torchmar.InputError, match="built in"):
        torchmar.register_reader(suffix)


@pytest.mark.parametrize("suffix", ["xyz", "", "*.xyz", print])
def test_a_suffix_starts_with_a_point(suffix):
    with pytest.raises(torchmar.InputError, match="is not a suffix"):
        torchmar.register_reader(suffix)


def test_a_suffix_may_have_two_parts_and_be_registered_again(reader):
    torchmar.register_reader(".xyz.gz")(print)
    assert torchmar.register_reader(".xyz.gz")(reader) is reader
    assert torchmar.load_scan(write("a.1.xyz.gz", SCAN)).scanner == WATER
