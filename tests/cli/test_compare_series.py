"""The page of a whole series."""

import dataclasses
import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest

import torchmar
from tests.browser import browser, needs_chromium
from tests.dicom import PIXEL_MM, ct, save
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.runs import page_images, thinning, work

HU = np.stack([np.pad(np.full((20, 28), 50.0 * z), 6, constant_values=-1000) for z in range(5)])  # foot to head
HU[3, 10:13, 24:27] = 3071


@pytest.fixture
def solved(monkeypatch):
    """The methods that were run. In place of each, 100 HU are added."""
    solve, methods = work.solve, []

    def brighter(subject, recipe):
        methods.append(recipe.settings.method)
        outcome = solve(subject, work.Recipe(recipe.settings.replace(method="fbp")))
        return dataclasses.replace(outcome, image=outcome.image + 100, metal=outcome.image > 3000)

    monkeypatch.setattr(work, "solve", brighter)
    return methods


@pytest.fixture
def page(run, solved):
    """Slice 1 is cut short."""
    paths = [save(ct(hu, 10 * z), Path(f"Secret/{z}")) for z, hu in enumerate(HU)]
    paths[1].write_bytes(paths[1].read_bytes()[:-9])
    status, _, said = run("compare Secret --out page.html")
    assert (status, "Secret/1: is truncated" in said, solved) == (1, True, ["auto"] * 4)
    return Path("page.html").read_text("utf-8")


def slices_of(page):
    return json.loads(re.search(r"const slices = (\[.*\]), pixelMm", page)[1])


def test_a_failed_slice_is_blank_and_no_file_is_named(page):
    assert [len(each["names"]) for each in slices_of(page)] == [2, 0, 2, 2, 2]
    assert "1 slice(s) failed" in page
    assert "default-src 'none'" in page
    assert not re.search(r"Secret|https?://|<link|<script [^>]*src", page)


@needs_chromium
def test_a_reader_moves_through_the_series(page):
    def pixel(selector, row, column):
        canvas = f"document.querySelector('{selector}')"
        return tab.value(f"[...{canvas}.getContext('2d').getImageData({column}, {row}, 1, 1).data]")[:3]

    def hu(selector, row=20, column=10, low=-200, high=300):
        return pytest.approx(low + pixel(selector, row, column)[0] / 255 * (high - low), abs=(high - low) / 255)

    def places():
        return tab.value("all('h2 small').map(each => each.textContent)")

    with browser() as tab:
        tab.open(Path("page.html"))
        tab.value("ready")
        assert places() == ["slice 3", "row 11", "column 25"]
        for view, side in (("coronal", 40), ("sagittal", 32)):
            box = tab.box(f"#{view} canvas")
            assert box["height"] / box["width"] == pytest.approx(50 / (side * PIXEL_MM), rel=0.01)
            assert [hu(f"#{view} canvas", row, 20) for row in (0, -1 + tab.value("lineCount"))] == [200, 0]
        tab.wheel("#axial canvas", -1)
        assert [hu("#axial canvas"), hu("#axial [data-image=auto]"), hu("#over"), hu("#under")] == [100, 200] * 2
        assert pixel("[data-difference]", 20, 10) == pytest.approx([127.5, 55, 35], abs=1)
        tab.press("ArrowUp")
        assert places()[0] == "slice 1, failed"
        tab.click("#slice", 0.99)
        tab.click("#axial canvas", 10.5 / 40, 20.5 / 32)
        assert places() == ["slice 4", "row 20", "column 10"]
        tab.click("#sagittal canvas", 8.5 / 32, 0.5)
        tab.wheel("#sagittal canvas", 1)
        assert places() == ["slice 2", "row 8", "column 11"]
        tab.click("nav button:nth-of-type(3)")
        tab.value("byId('view').value = 'coronal'; byId('view').onchange()")
        assert hu("#under", 0, 20, -500, 1500) == 300


def test_a_long_series_is_thinned_around_its_metal(run, solved, monkeypatch):
    monkeypatch.setattr(page_images, "PIXELS", 2 * 12 * HU[0].size)
    monkeypatch.setattr(page_images, "PAGE_BYTES", 12_000)
    hu = np.random.default_rng(0).normal(HU[[0] * 30 + [3] * 3 + [0] * 7], 30).astype("i2")
    nibabel.Nifti1Image(hu.T, np.diag([2, 2, 3, 1])).to_filename("a.nii")
    assert run("compare a.nii --methods li --out page.html")[0] == 0
    slices = slices_of(page := Path("page.html").read_text("utf-8"))
    assert {each["number"] for each in slices} > set(range(28, 35))
    assert len(solved) == len(slices) == 12
    assert 6000 < sum(len(each["text"]) for each in slices) <= 12_000
    assert all(words in page for words in ("7 of the 7 slices at", "5 of the 33 slices without", "rounded to steps"))


@pytest.mark.parametrize(("metal", "side"), [(0, 1024), (60, 512), (60, 1024), (2000, 1024), (900, 8192)])
def test_any_series_fits(metal, side):
    factors = thinning.thinned(range(metal), range(metal, 2000), (side, side), 22_000_000)
    assert 8_000_000 < sum(thinning.area((side, side), each) for each in factors.values()) <= 22_000_000
    assert all(number in factors and side / factors[number] >= 512 for number in range(60 if metal == 60 else 0))


def test_a_stack_of_sinograms_needs_no_scale(run, hips):
    torchmar.save_scan(torchmar.Scan(np.stack([hips.sinogram] * 2), hips.scanner), "stack.npz")
    assert run("compare stack.npz --methods fbp --uncalibrated --out page.html")[0] == 0
    assert all(words in Path("page.html").read_text("utf-8") for words in (">Whole<", "spacing is not known"))
    status, _, said = run("compare stack.npz --truth stack.npz --out other.html")
    assert (status, "--slice" in said) == (2, True)


def test_heights_grow_towards_the_head(run):
    def heights(name):
        return contents(Path(name), Reader()).items[0].open().heights_mm().tolist()

    for z in (0, 2, 6):
        save(ct(HU[0], z, ImageOrientationPatient=[-1, 0, 0, 0, 1, 0]), Path(f"flipped/{z}"))
    nibabel.Nifti1Image(np.zeros((8, 8, 3, 2)), np.diag([1, 1, -3, 1])).to_filename("phases.nii")
    assert heights("flipped") == [0, -4, -6]
    assert heights("phases.nii") == [0, -9, -3, -12, -6, -15]
