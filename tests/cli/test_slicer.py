"""The module for 3D Slicer. TORCHMAR_SLICER names a folder made by ``pip install --target FOLDER slicer-core``."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.dicom import PIXEL_MM, pelvis, water
from tests.helpers import ROOT
from torchmar.cli import main

SLICER = os.environ.get("TORCHMAR_SLICER")
MODULE = Path("my modules é")
HEADER = {"space": "left-posterior-superior", "space directions": np.diag([PIXEL_MM, PIXEL_MM, 3]), "encoding": "raw"}


@pytest.fixture
def script(run):
    with pytest.raises(SystemExit, match="0"):
        main(["slicer", "--out", str(MODULE)])
    return (MODULE / "TorchmarCLI.py").resolve()


def save(name, values):
    nrrd.write(name, values.astype("i2"), HEADER, index_order="C")


@pytest.mark.skipif(not SLICER, reason="TORCHMAR_SLICER does not name a folder with slicer-core")
def test_slicers_own_parser_writers_and_readers_get_a_corrected_volume(script):
    hu, scan = pelvis()
    volume = np.stack([hu, scan.truth_hu.clip(-1024, 1500)]).astype("i2")
    to_ras = np.eye(4)  # tilted, from head to foot, and right-handed, as Slicer makes every volume that it reads
    to_ras[:3, :3] = Rotation.from_euler("x", 10, degrees=True).as_matrix() * [-PIXEL_MM, PIXEL_MM, -20]
    to_ras[:3, 3] = 150, 120, -300
    metal = np.stack([scan.truth_metal > 0.5, np.zeros_like(hu, bool)])
    (top, left), shift = np.argwhere(metal[0]).min(0), np.eye(4)  # Slicer crops a label map to its segments
    shift[:2, 3] = left, top
    mask = 5 * metal[:1, top:, left:].astype("u1")
    np.savez("case.npz", volume=volume, volume_to_ras=to_ras, mask=mask, mask_to_ras=to_ras @ shift)

    command = [sys.executable, ROOT / "tests/slicer_side.py", script.parent, "case.npz", "seen.npz"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": SLICER}, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    seen = np.load("seen.npz")
    assert "torchmar" in str(seen["title"])
    for name in ("corrected", "metal", "uncertainty"):
        np.testing.assert_allclose(seen[f"{name}_to_ras"], to_ras, atol=1e-6)
    np.testing.assert_array_equal(seen["metal"], metal)
    np.testing.assert_array_equal(seen["corrected"][1], volume[1])
    tissue = (scan.truth_metal == 0) & (scan.truth_hu > -500)
    before, after = (np.abs(each[0] - scan.truth_hu)[tissue].mean() for each in (volume, seen["corrected"]))
    assert after < 0.7 * before
    assert seen["uncertainty"][0].max() > 10 > seen["uncertainty"][1].max()
    warnings = re.findall("^warning: (.*)", done.stdout, re.MULTILINE)
    assert json.loads(str(seen["returned"])) == {"warnings": " | ".join(warnings) or "none"}


@pytest.mark.skipif(sys.platform != "linux", reason="it lays out a Python's folders as Linux has them")
def test_it_leaves_slicers_python_behind_and_moves_the_bar(script):
    """Slicer's variables point at a NumPy and a C++ library that do not load, and so does its working folder."""
    Path("numpy.py").write_text("raise ImportError('this is the NumPy of Slicer')")
    Path("libstdc++.so.6").write_text("not a library")
    home = Path("home").resolve()
    home.mkdir()
    (home / "lib").symlink_to(Path(sys.base_prefix, "lib"))
    here = str(Path.cwd())
    slicers = {"PYTHONHOME": str(home), "PYTHONPATH": here, "LD_LIBRARY_PATH": here, "PYTHONNOUSERSITE": "1"}
    save("a volume.nrrd", volume := np.stack([water(10 * z) for z in range(4)]))
    Path("a result").mkdir()
    outputs = ["--metal", "a result/m.nrrd", "--uncertainty", "a result/u.nrrd", "a volume.nrrd", "a result/c.nrrd"]
    command = [Path(sys.executable).resolve(), script, *outputs]
    done = subprocess.run(command, env=os.environ | slicers, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    shares = list(map(float, re.findall("<filter-progress>(.*)</filter-progress>", done.stdout)))
    assert (len(set(shares)), shares[-1], shares) == (5, 1, sorted(shares))
    assert re.fullmatch("<filter-start>.*</filter-end>\n", done.stdout, re.DOTALL)
    results = {path.name: nrrd.read(str(path), index_order="C")[0] for path in Path("a result").iterdir()}
    np.testing.assert_equal(results, {"c.nrrd": volume, "m.nrrd": 0 * volume, "u.nrrd": 0 * volume})


def test_a_python_that_is_gone_is_named(run, monkeypatch):
    python = sys.executable
    monkeypatch.setattr(sys, "executable", r"C:\Users\Zoë's\new env\python.exe")
    assert run("slicer --out module")[0] == 0
    assert Path("module/TorchmarCLI.py").read_bytes().isascii()
    done = subprocess.run([python, "module/TorchmarCLI.py"], capture_output=True, text=True, check=False)
    assert (done.returncode, f"{sys.executable} is gone" in done.stderr) == (1, True)


def test_the_module_is_not_replaced_unasked(run):
    assert "--out" in run("slicer")[2]
    assert [run(f"slicer --out module {more}")[0] for more in ("", "", "--overwrite")] == [0, 2, 0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--threshold 3000 grey.nrrd out/c.nrrd", "the CT volume: is not in HU"),
        ("--mask far.nrrd ct.nrrd out/c.nrrd", "the metal mask: "),
        ("--uncertainty out/c.nrrd ct.nrrd out/c.nrrd", "a new volume for each"),
        ("ct.nrrd out/c.nii", "not a .nrrd file"),
    ],
)
def test_errors_are_in_slicers_terms_and_leave_nothing(run, line, words):
    save("ct.nrrd", volume := np.stack([water()] * 2))
    save("grey.nrrd", volume + 1024)
    nrrd.write("far.nrrd", np.ones((2, 2, 2), "u1"), HEADER | {"space origin": [900, 0, 0]})
    Path("out").mkdir()
    status, _, said = run(f"slicer run {line}")
    assert (status, words in said, list(Path("out").iterdir())) == (2, True, [])
