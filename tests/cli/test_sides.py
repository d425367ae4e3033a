"""Left and right through the commands: masks in RTK's axes, resumed runs, truths, and the letters on pictures."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import ImageDraw

from tests.browser import browser, needs_chromium
from tests.dicom import water
from tests.volumes import ORIENTATIONS, placed, simple_itk, write
from torchmar.io.descriptions.scanners import scanner_tables
from torchmar.io.inputs import contents
from torchmar.io.masks import metal_mask
from torchmar.io.reader import Reader
from torchmar.runs import opening
from torchmar.support.errors import InputError

HU = np.stack([water()] * 4).astype("i2")
HU[2, 4:6, 11:13] = 3000  # on the left, in front
BALL = np.array([7, 3, 5])  # in RTK's axes: to the left, the head and the front


def patient(values=HU, code="LPS"):
    return simple_itk().DICOMOrient(placed(values, (4, 4, 4), (-34, -30, -6)), code)


def rtk_scan():
    """Exact projections of a ball of metal in one of water, in the geometry that RTK's documentation defines."""
    along, text, views = (np.arange(24) - 11.5) * 1.5, "", []
    for degrees in range(0, 360, 20):
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        u, v, w = np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
        rays = -300 * w + along[:, None, None] * v + along[:, None] * u
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        balls = ((-200 * w, 12, 0.02), (BALL - 200 * w, 2.5, 0.2))
        views.append(sum(2 * mu * np.sqrt((r**2 - to @ to + (rays @ to) ** 2).clip(0)) for to, r, mu in balls))
        text += f"<Projection><GantryAngle>{degrees}</GantryAngle></Projection>"
    Path("geometry.xml").write_text(
        '<RTKThreeDCircularGeometry version="3"><SourceToIsocenterDistance>200</SourceToIsocenterDistance>'
        f"<SourceToDetectorDistance>300</SourceToDetectorDistance>{text}</RTKThreeDCircularGeometry>"
    )
    write(placed(np.array(views, "f4"), (1.5, 1.5, 1), (along[0], along[0], 0)), "views.mha")


def ball(centre):
    k, j, i = np.mgrid[:24, :24, :24] - 11.5
    inside = np.linalg.norm(np.stack([i, j, k], -1) - centre, axis=-1) < 2.5
    return placed(inside.astype("u1"), (1, 1, 1), (-11.5,) * 3)


def test_the_projections_tell_whose_axes_a_mask_is_in(run):
    rtk_scan()
    reader = Reader(scanner=scanner_tables("geometry.xml"))
    stack = contents(Path("views.mha"), reader).items[0].open()
    scan = stack.read(0)[0]

    def laid(image):
        return metal_mask(write(image, "mask.mha"), stack, reader, lambda: scan).of_slice(0)

    write(ball(BALL), "rtk.mha")
    assert run("reconstruct views.mha --scanner geometry.xml --metal-mask rtk.mha --method li --out out")[0] == 0
    written, expected = nibabel.load("out/metal.nii"), np.load("out/metal.npy")
    assert written.affine[:3] @ [*np.argwhere(written.get_fdata()).mean(0), 1] == pytest.approx([-7, 5, 3])
    for code in ORIENTATIONS:
        for centre in (BALL, (7, -5, 3)):
            np.testing.assert_array_equal(laid(simple_itk().DICOMOrient(ball(centre), code)), expected, code)
    with pytest.raises(InputError, match="the projections do not tell which"):
        laid(no_metal := ball((-4, -5, -2)))
    assert laid(simple_itk().DICOMOrient(no_metal, "RPI")).any()  # the voxels of image.nii, in their order


def test_slices_that_were_finished_with_a_mirrored_mask_are_made_again(run, monkeypatch):
    write(patient(), "in")
    write(patient((HU > 2000).astype("u1"), "RAS"), "mask.nii")
    whole, line = Path("in/0").read_bytes(), "reconstruct in --metal-mask mask.nii --method fbp --out out"
    Path("in/0").write_bytes(whole[:-9])
    with monkeypatch.context() as earlier:
        earlier.setattr(opening, "_MOVED_MASK", 0)
        assert run(line)[0] == 1
    assert "resuming" not in run(line)[2]
    Path("in/0").write_bytes(whole)
    assert "resuming: 3 of 4" in run(line)[2]
    np.testing.assert_array_equal(np.load("out/metal.npy"), HU > 2000)


def test_a_truth_in_another_order_is_turned(run):
    write(patient(HU + 50, "RAS")[:, :, 2:3], "truth.nii")
    write(patient(HU + 50)[:, :, 2:3], "same.nii")
    write(patient(), "in")
    scores = []
    for name in ("truth", "same"):
        assert run(f"compare in --slice 2 --methods fbp --truth {name}.nii --out {name}.html")[0] == 0
        scores.append(re.findall(r">([\d.]+)</td>", Path(f"{name}.html").read_text("utf-8"))[0])
    assert scores == ["50.0", "50.0"]
    status, _, said = run("compare in --slice 0 --methods fbp --truth truth.nii --out other.html")
    assert (status, "does not cover the image" in said) == (2, True)


@pytest.fixture
def lettered(run, monkeypatch):
    """Reconstructs, and returns the letters that were drawn: left, top, right and bottom of each panel."""

    def text(pen, xy, words, *more, **options):
        drawn.extend([words] if words.isupper() and len(words) < 3 else [])
        return draw(pen, xy, words, *more, **options)

    def letters(source):
        drawn.clear()
        assert run(f"reconstruct {source} --method fbp --out out --overwrite")[0] == 0
        return "".join(drawn)

    drawn, draw = [], ImageDraw.ImageDraw.text
    monkeypatch.setattr(ImageDraw.ImageDraw, "text", text)
    return letters


def test_a_picture_has_letters_only_where_the_input_says_how_the_patient_lies(run, lettered):
    nibabel.Nifti1Image(HU.T, np.eye(4)).to_filename("bare.nii")
    assert lettered(write(patient(), "supine")) == "RALP"
    assert lettered(write(patient(code="RAS"), "prone")) == "LPRA"
    assert lettered(write(patient(code="RAS"), "ras.nii")) == "LARP"
    assert lettered("bare.nii") == ""

    Path("few.toml").write_text("[geometry]\nviews = 24\n")
    for source, letters in (("bare.nii", ""), ("supine", "LARP" + "LHRF" + "AHPF")):
        assert run(f"simulate {source} --config few.toml --implants none --out scan.npz --overwrite")[0] == 0
        assert lettered("scan.npz") == letters * 2  # the result and the truth
    image = nibabel.load("out/image.nii")
    found = image.affine[:3] @ [*np.argwhere(image.get_fdata() > 1200).mean(0), 1]
    assert found == pytest.approx([-12, 12, 2], abs=1)


@needs_chromium
def test_the_pages_have_letters_at_their_edges(run):
    def letters(holder):
        """From left to right, then from top to bottom."""
        boxes = f"[...document.querySelector('{holder}').querySelectorAll('.side')]"
        found = tab.value(f"{boxes}.map(each => [each.offsetLeft, each.offsetTop, each.textContent])")
        across, down = sorted(found), sorted(found, key=lambda each: each[1])
        return "".join(each[2] for each in (across[0], across[-1], down[0], down[-1]))

    write(patient(), "in")
    assert run("compare in --methods fbp --out series.html")[0] == 0
    assert run("compare in --methods fbp --slice 2 --out slice.html")[0] == 0
    with browser() as tab:
        tab.open(Path("series.html"))
        tab.value("ready")
        assert [letters(f"#{view} .view") for view in ("axial", "coronal", "sagittal")] == ["RLAP", "RLHF", "APHF"]
        tab.value("byId('view').value = 'sagittal'; byId('view').onchange()")
        assert [letters("#split"), letters(".frame")] == ["APHF"] * 2
        tab.open(Path("slice.html"))
        assert [letters("#split"), letters(".frame")] == ["RLAP"] * 2
