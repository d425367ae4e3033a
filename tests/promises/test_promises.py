"""Programs written for a release keep working, and the files that it wrote keep opening."""

import copy
import functools
import json
import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import relative_error
from tests.promises import layers, portable, program
from torchmar.cli import main

STORED = Path(__file__).with_name("stored")
RELEASES = {"79b3152": ["fan"], "859e4c2": ["fan", "cone"]}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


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


def outputs(layers):
    """What each module makes of a water cylinder with a rod, by name."""
    A = layers["projector"]
    x, y = A.grid.coordinates_mm()
    rod = torch.tensor(np.hypot(x - 40, y - 15) < 30).expand(A.image_shape)
    tissue = torch.tensor(0.2 * (np.hypot(x, y) < 130), dtype=torch.float32).expand(A.image_shape)
    image = tissue + 2 * rod
    sinogram, trace = A(image), A(rod.float()) > 0
    arguments = dict.fromkeys(("projector", "polyenergetic", "corrected", "radon", "radon-v2"), (image,))
    arguments |= {"trace": (rod,), "tissues": (image, rod), "interpolation": (sinogram, trace)}
    arguments["normalised"] = sinogram, trace, tissue
    with torch.no_grad():
        return {
            name: layer(*arguments.get(name, [sinogram]), **({"prior": tissue} if name == "sart" else {}))
            for name, layer in layers.items()
        }


@functools.cache
def expected(beam):
    return outputs(layers.layers(getattr(layers, beam)(), alpha=0.25))


def assert_work(stored):
    for beam, each in stored.items():
        torch.testing.assert_close(outputs(each), expected(beam), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_modules_run(release):
    stored = torch.load(STORED / release / "layers.pt", weights_only=False)
    assert list(stored) == RELEASES[release]
    assert_work(stored)
    assert stored["fan"]["penalised"].penalty is None or release != "79b3152"  # which did not keep it
    assert list(stored.state_dict()) == list(layers.everything(cones="cone" in stored).state_dict())


@pytest.mark.parametrize("release", RELEASES)
def test_a_state_dict_loads(release):
    fresh = layers.everything(cones="cone" in RELEASES[release], alpha=0.9)
    fresh.load_state_dict(torch.load(STORED / release / "state.pt"))
    assert fresh["fan"]["wpsart-pics"].solver.superiorization.penalty.alpha == 0.25
    assert_work(fresh)


def test_a_state_dict_from_before_auto_held_its_penalty_loads():
    before = torchmar.make_method(layers.fan()).state_dict()
    penalty = torch.nn.Conv2d(1, 1, 3)
    method = torchmar.make_method(layers.fan(), penalty=penalty)
    assert not method.load_state_dict(before).missing_keys
    assert method.state_dict()["penalty.weight"].equal(penalty.weight)


def test_operators_pickle_as_their_arguments():
    A = torchmar.Projector(*(getattr(torchmar.load_scanner("aapm"), name) for name in ("geometry", "image")))
    assert len(pickle.dumps(torchmar.FBP(A))) < 3000  # its tables have 10 MB
    assert len(pickle.dumps(torchmar.make_method(A))) < 30_000
    assert_work(pickle.loads(pickle.dumps(layers.everything(cones=True, alpha=0.25))))
    moved = copy.deepcopy(torchmar.FBP(layers.fan()).to("meta"))
    assert {each.device.type for each in moved.buffers()} == {"meta"}
