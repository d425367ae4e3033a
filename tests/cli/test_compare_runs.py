"""The page of a run's folder, and the viewer's tools."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import torchmar
from tests.browser import browser, needs_chromium
from tests.dicom import ct, save
from tests.helpers import ROOT
from torchmar.runs import page_images, work

BEFORE = np.random.default_rng(0).normal(40, 60, (4, 32, 40)).round().astype("f4")
BEFORE[:, :2], BEFORE[2, 10:13, 24:27] = -1000, 3071
METAL = BEFORE > 3000
AFTER = np.where(METAL, BEFORE, (BEFORE / 2).round())
ROW_MM, COLUMN_MM, CORNER = 2.0, 3.0, (-50.0, -20.0)  # DICOM's x grows to the left, and y to the back


@pytest.fixture
def reconstruct(run, monkeypatch):
    """In place of a method, all but the metal is halved, and the last rows are uncertain. Nothing may run later."""
    solve = work.solve

    def halved(subject, recipe, callback=None):
        outcome = solve(subject, work.Recipe(recipe.settings.replace(method="fbp")))
        metal, uncertainty = outcome.image > 3000, np.zeros_like(outcome.image)
        uncertainty[..., -3:, :] = 60
        facts = {"metal_pixels": int(metal.sum()), "extents": [(1, 100)], "warnings": ["look <here>"]}
        image = np.where(metal, outcome.image, (outcome.image / 2).round())
        return dataclasses.replace(
            outcome, image=image, metal=metal, uncertainty=uncertainty, facts=outcome.facts | facts
        )

    def call(line):
        monkeypatch.setattr(work, "solve", halved)
        status = run(f"reconstruct {line} --out out")[0]
        monkeypatch.setattr(work, "solve", None)
        return status

    return call


@pytest.fixture
def series(run):
    def one(z):
        return ct(BEFORE[z], ImagePositionPatient=[*CORNER, 5 * z - 100], PixelSpacing=[ROW_MM, COLUMN_MM])

    return [save(one(z), Path(f"Secret/{z}")) for z in range(len(BEFORE))]


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("browser"))
        with browser() as opened:
            yield opened


def page_of(run, line="out"):
    status, _, said = run(f"compare {line} --out page.html --overwrite")
    assert status == 0, said
    return Path("page.html").read_text("utf-8")


def slices_of(page):
    return json.loads(re.search(r"const slices = (\[.*\]), pixelMm", page)[1])


def show(tab):
    tab.open(Path("page.html"))
    tab.value("ready")


def values(tab, name):
    return np.array(tab.value(f"slices.map(slice => [...slice.images['{name}']])"))


def probe(tab, selector, across, down):
    tab.mouse(selector, across, down, "mouseMoved")
    return tab.value("byId('probe').value")


def colours(tab, selector):
    canvas = f"document.querySelector('{selector}')"
    pixels = tab.value(f"[...{canvas}.getContext('2d').getImageData(0, 0, 40, 32).data]")
    return np.reshape(pixels, (32, 40, 4))[..., :3]


@needs_chromium
def test_a_reader_judges_a_run_whose_input_is_gone(run, series, reconstruct, tab):
    assert reconstruct("Secret") == 0
    shutil.rmtree("Secret")
    assert "Secret" not in page_of(run)
    show(tab)
    assert "Warning: 4 slices: look <here>" in tab.value("byId('messages').innerText")
    np.testing.assert_array_equal(
        [values(tab, "uncorrected"), values(tab, "auto")], np.reshape([BEFORE, AFTER], (2, 4, -1))
    )
    frame, canvas = "#axial .view", "#axial [data-image=auto]"
    assert tab.box(frame)["width"] / tab.box(frame)["height"] == pytest.approx(120 / 64, rel=0.01)
    words = f"(slice 2, row 20, column 5): uncorrected {BEFORE[2, 20, 5]:.0f} HU; auto {AFTER[2, 20, 5] + 0:.0f} HU"
    assert probe(tab, frame, 5.5 / 40, 20.5 / 32) == f"R 35.0, P 20.0, F 90.0 mm {words}"
    assert probe(tab, "#sagittal .view", 1.5 / 32, 0.05).startswith("L 25.0, A 18.0, F 85.0 mm (slice 3, row 1,")

    tab.click("#metal")
    tab.click("#uncertain")
    red, _, blue = np.moveaxis(colours(tab, canvas), -1, 0)
    np.testing.assert_array_equal(blue > red, METAL[2])
    np.testing.assert_array_equal((red > blue).sum(1), [0] * 29 + [40] * 3)

    tab.click("#contrast")
    tab.drag(frame, (0.5, 0.5), (0.3, 0.6))
    level, width = tab.value("[byId('level').valueAsNumber, byId('width').valueAsNumber]")
    assert level > 50 and width < 500  # noqa: PT018
    tab.value("byId('level').select()")
    tab.send("Input.insertText", text="-20")
    grey = 255 * ((BEFORE[2] + 20) / width + 0.5).clip(0, 1)
    np.testing.assert_allclose(colours(tab, "#axial canvas")[..., 0], grey, atol=0.51)

    for _ in range(2):  # to twice the size, about the pointer
        tab.wheel(frame, -1, (5.5 / 40, 20.5 / 32), ctrl=True)
    assert tab.box(canvas)["width"] == pytest.approx(2 * tab.box(frame)["width"], rel=0.01)
    assert probe(tab, frame, 5.5 / 40, 20.5 / 32).endswith(words)
    tab.click("#pan")
    tab.drag(frame, (0.75, 0.5), (0.75 - 8.5 / 40, 0.5 + 4.5 / 32))  # rows 8 to 24 and columns 7 to 27 are in view
    assert "row 8, column 7)" in probe(tab, frame, 1 / 40, 1 / 32)

    tab.click("#measure")
    tab.drag(frame, (17 / 40, 17 / 32), (17 / 40, 17 / 32 + 9.2 / 32))
    rows, columns = np.indices(METAL[2].shape)
    inside = np.hypot((rows - 16) * ROW_MM, (columns - 15) * COLUMN_MM) < 9.2
    for number in (2, 1):  # the region stays as the slice changes
        figures = [each(image[number][inside]) for image in (BEFORE, AFTER) for each in (np.mean, np.std)]
        said = re.findall(r"-?\d+\.\d", tab.value("byId('region').value"))
        assert list(map(float, said)) == pytest.approx([6 * inside.sum(), *figures], abs=0.051)
        tab.press("ArrowUp")


@needs_chromium
def test_a_volume_is_shown_upright_where_its_affine_puts_it(run, reconstruct, tab):
    affine = np.array([[-2, 0, 0, 30], [0, 2, 0, -7], [0, 0, 4, 11], [0, 0, 0, 1]])
    nibabel.Nifti1Image(BEFORE.T, affine).to_filename("a.nii.gz")
    assert reconstruct("a.nii.gz") == 0
    page_of(run, "out --slice 2")
    show(tab)
    tab.click("#metal")
    red, _, blue = np.moveaxis(colours(tab, "[data-image=auto]"), -1, 0)
    np.testing.assert_array_equal(blue > red, METAL[2, ::-1])
    assert re.match(r"L 20.0, A 15.0, H 19.0 mm .* 3071 HU", probe(tab, ".view", 25.5 / 40, 20.5 / 32))


@needs_chromium
@pytest.mark.parametrize("cone", [False, True])
def test_a_scan_is_shown_in_its_scanners_coordinates(run, tab, monkeypatch, cone):
    beam = {"views": 24, "bins": 24, "bin_mm": 8, "source_to_center_mm": 500, "source_to_detector_mm": 1000}
    geometry = torchmar.ConeBeam(rows=8, row_mm=8, **beam) if cone else torchmar.FanBeam(**beam)
    plane = {"size": (12, 16), "pixel_mm": 4}
    grid = torchmar.ImageGrid(**plane, center_mm=(1, 2))
    grid = torchmar.VolumeGrid(**plane, slices=5, slice_mm=3, center_mm=(1, 2, 3)) if cone else grid
    sinogram = np.random.default_rng(0).uniform(1, 2, (24, 8, 24) if cone else (24, 24)).astype("f4")
    scanner = torchmar.Scanner(geometry, grid, torchmar.DataFormat(kind="water-corrected"))
    torchmar.save_scan(torchmar.Scan(sinogram, scanner), "scan.npz")
    assert run("reconstruct scan.npz --method fbp --out out")[0] == 0
    monkeypatch.setattr(work, "solve", None)
    assert "no metal mask" in page_of(run)
    show(tab)
    np.testing.assert_array_equal(values(tab, "fbp").ravel(), np.load("out/image.npy").round().ravel())
    assert probe(tab, ".view", 0.5 / 16, 0.5 / 12).startswith(f"x -29.0, y 24.0{', z 3.0' * cone} mm")
    assert "from projections" in run("compare out --input scan.npz")[2]


@needs_chromium
def test_an_uncalibrated_run_is_shown_on_its_own_scale(run, reconstruct, tab):
    grey = np.pad(np.full((2, 20, 20), 300.0), ((0, 0), (10, 10), (10, 10)), constant_values=100)
    nibabel.Nifti1Image(grey.T, np.diag([2, 2, 3, 1])).to_filename("a.nii")
    assert reconstruct("a.nii --uncalibrated") == 0
    assert "air is -1000 HU" in page_of(run)
    show(tab)
    assert [np.unique(values(tab, name)).tolist() for name in ("uncorrected", "auto")] == [[-1000, 0], [-1250, -750]]


def test_a_failed_slice_keeps_its_place(run, series, reconstruct):
    series[1].write_bytes(series[1].read_bytes()[:-9])
    assert reconstruct("Secret") == 1
    slices = slices_of(page := page_of(run))
    assert [len(each["names"]) for each in slices] == [2, 0, 2, 2]
    assert [each["height_mm"] for each in slices] == pytest.approx([0, 5, 10, 15])
    assert [each["plane"] and each["plane"][0][2] for each in slices] == [-100, None, -90, -85]
    assert ("1 slice(s) failed" in page, "Secret" in page) == (True, False)


def test_a_folder_of_the_first_release_says_what_it_lacks(run, series, reconstruct):
    assert reconstruct("Secret") == 0
    whole, record = slices_of(page_of(run)), json.loads(Path("out/run.json").read_text("utf-8"))
    Path("out/uncorrected.npy").unlink()
    assert slices_of(page_of(run, "out --input Secret")) == whole
    for name in ("metal.npy", "uncertainty.npy"):
        Path("out", name).unlink()
    first = ("version", "input", "configuration", "versions", "timings_s", "slices", "failed_slices", "warnings")
    Path("out/run.json").write_text(json.dumps({name: record[name] for name in first}))
    page = page_of(run)
    assert all(words in page for words in ("no uncorrected image", "--input", "no metal mask", "no uncertainty map"))
    assert [each["names"] for each in slices_of(page)] == [["auto"]] * 4
    shutil.rmtree("out/dicom")
    assert "positions count from the centre" in page_of(run)


@needs_chromium
@pytest.mark.parametrize("name", ["default", "configured"])
def test_the_first_releases_unfinished_runs_open(run, tab, name):
    folder = shutil.copytree(ROOT / "tests/promises/stored" / name, Path(name))
    assert "this run is unfinished" in page_of(run, name)
    show(tab)
    entry = np.load(next(folder.glob(".unfinished/*.npz")))
    for shown, stored in (("uncorrected", "uncorrected"), ("result", "image")):
        np.testing.assert_array_equal(values(tab, shown).ravel(), entry[stored].round().ravel())
    assert probe(tab, ".view", 0.01, 0.01).startswith("row 0, column 0: ")


def test_a_long_run_keeps_the_slices_at_its_metal(run, reconstruct, monkeypatch):
    monkeypatch.setattr(page_images, "PIXELS", 2 * 8 * BEFORE[0].size)
    nibabel.Nifti1Image(BEFORE[[0] * 15 + [2] + [0] * 4].T, np.diag([2, 2, 3, 1])).to_filename("a.nii")
    assert reconstruct("a.nii") == 0
    numbers = {each["number"] for each in slices_of(page_of(run))}
    assert (len(numbers), numbers > set(range(13, 18))) == (8, True)


def test_what_cannot_be_shown_is_refused_before_a_page_is_written(run, series, reconstruct):
    def refusal(line):
        status, _, said = run(f"compare {line}")
        assert (status, Path("runs").exists()) == (2, False)
        return said

    assert reconstruct("Secret") == 0
    assert "leave --methods out" in refusal("out --methods li")
    assert "leave --iterations out" in refusal("out --iterations 3")
    assert "from 0 to 3" in refusal("out --slice 4")
    assert "not this run's input" in refusal("out --input Secret/0")
    save(ct(BEFORE, [0, 5, 10, 15]), Path("other.dcm"))
    assert "lay elsewhere" in refusal("out --input other.dcm")
    assert "not a run's folder" in refusal("Secret --input Secret")
    np.save("out/metal.npy", METAL[:2])
    assert "metal.npy: has shape" in refusal("out")
    Path("out/image.npy").write_bytes(Path("out/image.npy").read_bytes()[:-9])
    assert "image.npy: is truncated" in refusal("out")
    record = Path("out/run.json").read_text("utf-8")
    for text, words in (
        (record[:-9], "run.json: is truncated"),
        (record.replace('"version": 1', '"version": 2'), "later"),
    ):
        Path("out/run.json").write_text(text, "utf-8")
        assert words in refusal("out")
    Path("stopped/.unfinished").mkdir(parents=True)
    assert "no slice to show" in refusal("stopped")


def test_a_batch_names_one_of_its_runs(run, reconstruct):
    Path("in").mkdir()
    for name in "ab":
        nibabel.Nifti1Image(BEFORE[:2].T, np.diag([2, 2, 3, 1])).to_filename(f"in/{name}.nii")
    assert reconstruct("in") == 0
    assert f"such as {Path('out/a')}" in run("compare out")[2]
    assert len(slices_of(page_of(run, "out/a"))) == 2
