from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchmar
from torchmar.metrics.truth import Truth


@pytest.fixture
def coarse_preset(monkeypatch):
    """The demo's scanner with a quarter of the pixels, bins and views along each axis."""
    full = torchmar.load_scanner("aapm")
    geometry = full.geometry.replace(views=250, bins=225, bin_mm=4.0, center_bin=112.25)
    coarse = torchmar.Scanner(geometry, torchmar.ImageGrid(size=(80, 112), pixel_mm=3.125), full.data)
    monkeypatch.setattr("torchmar.io.descriptions.scanners.load_scanner", lambda _: coarse)


@pytest.mark.usefixtures("coarse_preset")
def test_the_demo_scores_the_images_that_it_leaves(run):
    status, printed, said = run("demo --out demo")
    assert status == 0
    assert "compiling" in said

    table, scan = Path("demo/table.md").read_text(), torchmar.load_scan("demo/scan.npz")
    assert table in printed
    assert scan.scanner.data.spectrum is None
    rows = [line.split("|") for line in table.splitlines()[2:]]
    errors, body = {row[1].strip(): float(row[2]) for row in rows}, Truth.of(scan).body
    for name, error in errors.items():
        difference = (np.load(f"demo/{name}/image.npy") - scan.truth_hu)[body]
        assert error == pytest.approx(np.sqrt(np.mean(difference**2)), abs=0.06)
    assert errors["auto"] < min(errors["fbp"], errors["li"], errors["nmar"])

    picture = np.asarray(Image.open("demo/demo.png").convert("L"))
    assert picture.shape[1] > 2000
    assert all(panel.std() > 30 for row in np.array_split(picture, 2) for panel in np.array_split(row, 4, axis=1))

    status, _, said = run("demo --out demo")
    assert (status, "--overwrite" in said) == (2, True)


def test_running_out_of_memory_in_torch_gives_one_line(run, monkeypatch):
    monkeypatch.setattr("torchmar.cli.demo.demo_scan", lambda: torch.empty(1 << 60, dtype=torch.uint8))
    status, _, said = run("demo --out out")
    assert (status, said.splitlines()[-1][:20]) == (1, "error: out of memory")
