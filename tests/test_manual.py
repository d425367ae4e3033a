"""The manual's four paths are followed as they are written, and its warnings are those of the source."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pydicom
import pytest
import torch
from PIL import Image

import torchmar
from tests import clinic, dicom
from tests.helpers import ROOT
from torchmar.cli import main


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a page's examples in an empty folder, and finds each result that it names. Returns its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        page, variables = (ROOT / "docs" / name).read_text("utf-8"), {}
        for language, block in re.findall(r"```(\w*)\n(.*?)```", page, re.DOTALL):
            if language == "sh":
                for program, *arguments in map(shlex.split, block.splitlines()):
                    with pytest.raises(SystemExit) as stop:
                        main(arguments)
                    assert (program, stop.value.code or 0) == ("torchmar", 0), arguments
            elif language == "python":
                exec(block, variables)
            elif language == "toml":
                Path("scanner.toml").write_text(block, "utf-8")
            else:
                assert language == "text"
        named = re.findall(r"`(\w+/[\w/.]*|page\.html)`", page)
        assert named
        assert not [path for path in named if not Path(path).exists()]
        return variables

    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield run


def test_the_path_for_dicom(follow):
    hu, scan = dicom.pelvis()
    image = dicom.ct(hu)
    dicom.save(image, Path("study/0.dcm"))
    dicom.save(clinic.structure_set([image], Bladder=[clinic.box(image, (30, 40), (40, 56))]), Path("study/RS.dcm"))
    follow("start-dicom.md")
    tissue = np.load("corrected/metal.npy").squeeze() == 0
    before, after = (np.std((each - scan.truth_hu)[tissue]) for each in (hu, np.load("corrected/image.npy").squeeze()))
    assert after < before
    assert pydicom.dcmread("corrected/structures/study-1.dcm").StructureSetROISequence[0].ROIName == "Bladder"
    assert np.load("second/image.npy").max() > 10_000


def test_the_path_for_a_sinogram(follow):
    variables = follow("start-sinogram.md")
    scan = torchmar.simulate("pelvis", variables["scanner"])
    plain, corrected, in_python = (
        torchmar.metrics.score(hu, scan.truth_hu, scan.truth_metal, scan.scanner.image.pixel_mm)["near"]
        for hu in (np.load("plain/image.npy"), np.load("corrected/image.npy"), variables["hu"])
    )
    assert corrected < plain / 2
    assert in_python == pytest.approx(corrected, rel=0.02)


def test_the_path_for_a_cone_scan(follow):
    lengths = {"source_to_center_mm": 70, "source_to_detector_mm": 112, "bin_mm": 0.088, "row_mm": 0.088}
    beam = torchmar.ConeBeam(views=48, rows=12, bins=48, center_bin=25, **lengths)
    grid = torchmar.VolumeGrid(size=40, pixel_mm=0.055, slices=16, slice_mm=0.055)
    y, x = np.mgrid[-19.5:20, -19.5:20]
    rod = np.where(np.hypot(x - 5, y - 3) < 2.5, 60.0, 4.0 * (np.hypot(x + 1, 1.3 * y) < 16))  # with a wire, in 1/cm
    lines = torchmar.Projector(beam, grid)(torch.tensor(rod).float().expand(grid.shape)).numpy()
    Path("views").mkdir()
    for number, counts in enumerate(np.random.default_rng(0).poisson(3e4 * np.exp(-lines))):
        Image.fromarray(counts.astype("uint16")).save(f"views/{number}.png")
    follow("start-cone.md")
    assert torchmar.load_scanner("mine/scanner.toml").geometry.center_bin == pytest.approx(25, abs=0.3)
    volume, metal = np.load("volume/image.npy"), np.load("volume/metal.npy")
    assert np.load("quick/image.npy").shape[-1] == pytest.approx(volume.shape[-1] / 2, abs=1)
    assert metal[len(metal) // 2].any()
    assert np.median(volume[volume > 2]) == pytest.approx(4, rel=0.15)


def test_the_path_for_research(follow):
    dicom.save(dicom.ct(dicom.pelvis("none")[0]), Path("patients/a/0.dcm"))
    follow("start-research.md")
    assert "auto" in Path("scores/table.tex").read_text("utf-8")


def messages():
    """Each string of the package but its docstrings, with … for what an f-string fills in."""
    for path in (ROOT / "torchmar").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                yield node.value


def test_troubleshooting_quotes_the_source():
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "troubleshooting.md").read_text("utf-8"), re.MULTILINE)
    phrases, source = re.findall("`(.*?)`", "".join(first_cells)), "\n".join(messages())
    assert len(phrases) > 60
    assert not [phrase for phrase in phrases if phrase not in source]
