"""Programs written for the first release keep working, and the files that it wrote keep opening."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import torchmar
from tests.helpers import relative_error
from tests.promises import portable, program
from torchmar.cli import main


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("stored"), tmp_path / "stored"))


def toml(name):
    return tomllib.loads(Path(name).read_text("utf-8"))


def assert_holds(scanner, tables):
    assert (type(scanner.geometry), scanner.geometry.detector) == (torchmar.FanBeam, "arc")
    assert tables["geometry"].pop("kind") == "fan-arc"
    for name in ("geometry", "image", "data"):
        assert getattr(scanner, name).model_dump(mode="json").items() >= tables[name].items()


@pytest.mark.parametrize("step", program.STEPS)
def test_the_program_runs(step, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    step()


def test_the_scan_file_opens_whole(stored):
    scan = torchmar.load_scan("scan.npz")
    with np.load("scan.npz") as file:
        assert_holds(scan.scanner, json.loads(str(file["torchmar_scan"]))["scanner"])
        for name in ("sinogram", "truth_hu", "truth_metal"):
            np.testing.assert_allclose(getattr(scan, name), file[name], rtol=1e-6, strict=True)


def test_the_scanner_file_and_config_mean_what_they_did(stored):
    assert_holds(torchmar.load_scanner("scanner.toml"), toml("scanner.toml"))
    program.command("simulate pelvis --scanner scanner.toml --config config.toml --out again.npz")
    then, now = torchmar.load_scan("scan.npz"), torchmar.load_scan("again.npz")
    assert relative_error(np.log(1e6 / now.sinogram), np.log(1e6 / then.sinogram[1])) < 0.02


@pytest.mark.parametrize("run", portable.RUNS)
def test_an_unfinished_run_is_resumed_by_any_later_version(stored, capsys, monkeypatch, run):
    monkeypatch.setattr(torchmar, "__version__", "7.0.0")
    (entry,) = Path(run, ".unfinished").glob("*.npz")
    with np.load(entry) as file:
        first = file["image"]
    with portable.as_if_never_moved(), pytest.raises(SystemExit) as stop:
        main(portable.command(run))
    assert "resuming: 1 of 2" in capsys.readouterr().err
    assert stop.value.code == 0
    assert not Path(run, ".unfinished").exists()

    images, scan = np.load(f"{run}/image.npy"), torchmar.load_scan("scan.npz")
    np.testing.assert_allclose(images[0], first, atol=0.01)
    tissue = scan.truth_metal[1] == 0
    assert relative_error(images[1][tissue] + 1000, scan.truth_hu[1][tissue] + 1000) < 0.3
    record = json.loads(Path(run, "run.json").read_text("utf-8"))
    assert record["versions"]["torchmar"] == "7.0.0"
    assert [each["metal_pixels"] > 0 for each in record["slices"]] == [True, True]
    expected = toml("config.toml")["method"] if portable.RUNS[run] else {"method": "auto"}
    assert record["configuration"]["method"].items() >= expected.items()
