"""Slices that use their neighbours give the same result however the run goes."""

from pathlib import Path

import numpy as np

import torchmar
from tests.dicom import PIXEL_MM, ct, pelvis, save
from torchmar.methods.image import analysis


def series(heights=(0, 2, 4)):
    images = [pelvis(implants)[0] for implants in ("none", "hips", "none")]
    paths = [save(ct(hu, z), Path(f"study/{z}.dcm")) for hu, z in zip(images, heights, strict=True)]
    return np.stack(images), paths


def test_a_mended_neighbour_is_used_on_resume(run):
    images, paths = series()
    whole = paths[2].read_bytes()
    paths[2].write_bytes(whole[:-2000])
    assert run("reconstruct study --out out")[0] == 1
    paths[2].write_bytes(whole)
    analysis._recent.clear()
    assert run("reconstruct study --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), torchmar.correct_image(images, PIXEL_MM))


def test_slices_across_a_gap_are_no_neighbours(run):
    images, _ = series((0, 30, 60))
    assert run("reconstruct study --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy")[1], torchmar.correct_image(images[1], PIXEL_MM))
