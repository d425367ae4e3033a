"""A method and a file reader from outside the package, in one file."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import ROOT, projector_of

PLUGIN = """
import numpy as np
import torchmar

@torchmar.register_method("halved")
class Halved(torchmar.Method):
    reads = ("window",)

    def solve(self, problem):
        fbp = torchmar.FBP(problem.projector, window=self.settings.window)
        return torchmar.Result(fbp(problem.data.corrected) / 2, warnings=("it is only half",))

@torchmar.register_reader(".vendor")
def read(path):
    with path.open("rb") as file:
        return torchmar.Scan(np.load(file), torchmar.load_scan(path.with_name("other.npz")).scanner)
"""


@pytest.fixture
def plugin(monkeypatch):
    monkeypatch.setattr("torchmar.methods.registry._registered", {})
    exec(PLUGIN.partition("@torchmar.register_reader")[0], {})


def test_a_registered_method_serves_wherever_a_name_does(plugin, hips):
    with pytest.warns(torchmar.TorchmarWarning, match="only half"):
        image = torchmar.reconstruct(hips, method="halved", window="hann")
    np.testing.assert_allclose(2 * image + 1000, torchmar.reconstruct(hips, method="fbp", window="hann"), atol=0.1)

    zoom = torchmar.Projector(hips.scanner.geometry, hips.scanner.image.replace(size=20))
    counts = torch.tensor(hips.sinogram, requires_grad=True)
    part, whole = (
        torchmar.make_method(A, hips.scanner.data, method="halved")(counts) for A in (zoom, projector_of(hips.scanner))
    )
    torch.testing.assert_close(part, whole[38:58, 38:58], atol=1e-3, rtol=0)
    assert torch.autograd.grad(part.sum(), counts)[0].any()


def test_names_are_checked(plugin):
    with pytest.raises(torchmar.InputError, match="built in"):
        torchmar.register_method("nmar")
    with pytest.raises(torchmar.InputError, match="lower case"):
        torchmar.register_method("../Mine")
    with pytest.raises(torchmar.InputError, match="did you mean 'halved'"):
        torchmar.correct_image(np.zeros((16, 16)), 1, method="halve")


def test_the_command_finds_an_installed_plugin_and_survives_a_broken_one(hips, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (package := tmp_path / "mine-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[torchmar.plugins]\nbroken = no_such_module\nmine = mine\n")
    torchmar.save_scan(hips, tmp_path / "other.npz")
    with (tmp_path / "scan.vendor").open("wb") as file:
        np.save(file, hips.sinogram)
    line = [sys.executable, "-m", "torchmar", "reconstruct", "scan.vendor", "--method", "halved", "--out", "out"]
    done = subprocess.run(
        line, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert (done.returncode, "no_such_module could not be loaded" in done.stderr) == (0, True)
    assert "it is only half" in json.loads((tmp_path / "out/run.json").read_text())["warnings"]
    np.testing.assert_allclose(
        2 * np.load(tmp_path / "out/image.npy") + 1000, torchmar.reconstruct(hips, method="fbp"), atol=0.1
    )
