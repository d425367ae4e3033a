"""An area detector's faults, put into healthy scans of a jaw."""

import functools

import numpy as np
import pytest

import torchmar
from torchmar.preprocess.detector.area import repair_area

BEAM = torchmar.ConeBeam(
    views=48, rows=40, bins=97, row_mm=3, bin_mm=3.6, source_to_center_mm=400, source_to_detector_mm=620
)
GRID = torchmar.VolumeGrid(size=8, pixel_mm=7, slices=4, slice_mm=7)
UPRIGHT = {"elevation_deg": 90, "metal": "gold"}


@functools.cache
def jaw(*implant):
    scanner = torchmar.Scanner(BEAM, GRID, torchmar.DataFormat(kind="counts", kvp=100, photons=1e6))
    return torchmar.simulate("jaw", scanner, subrays=1, implant=implant)


def repaired(counts):
    counts = counts.astype(np.float32)
    return counts, *repair_area(counts, BEAM, jaw().scanner.data, None, bins=True, air=True, rings=True)


@pytest.mark.parametrize(
    "shape",
    [
        None,
        {"radii_mm": (0.8, 0.8), "length_mm": 30, **UPRIGHT},
        {"radii_mm": (9, 9), "length_mm": 400, **UPRIGHT},
        {"radii_mm": (70, 70, 1.5), "metal": "steel"},
    ],
)
def test_a_healthy_scan_is_unchanged_even_with_metal_on_the_axis(shape):
    scan = jaw(torchmar.Implant(center_mm=(0, 0, 1), **shape)) if shape else jaw()
    counts, ignored, notes = repaired(scan.sinogram)
    assert (ignored, notes, np.array_equal(counts, scan.sinogram)) == (None, [], True)


def test_faulty_pixels_rows_and_columns_are_left_out():
    counts, faulty = jaw().sinogram.copy(), np.zeros(BEAM.shape[1:], bool)
    for place, gain in [
        ((5, 30), 0),
        ((33, 48), 0),
        ((30, 6), 2),
        (19, 0),
        ((slice(None), 70), 0),
        (np.s_[8:10, 3:6], 0),
    ]:
        counts[(slice(None), *np.index_exp[place])] *= gain
        faulty[place] = True
    counts[:, 25, 40], faulty[25, 40] = 9e5, True
    _, ignored, notes = repaired(counts)
    assert np.argwhere(ignored != faulty).tolist() == []
    assert notes == ["left out the detector's dead, stuck or hot row(s) 19; column(s) 70; 10 pixel(s)"]


def test_the_air_is_levelled_in_every_row():
    counts, _, notes = repaired(jaw().sinogram * np.linspace(0.68, 0.72, BEAM.rows)[:, None])
    assert "levelled" in notes[0]
    assert np.abs(np.log((counts + 1e-3) / (jaw().sinogram + 1e-3)).mean((0, 2))).max() < 0.01


def test_uneven_gains_are_reduced():
    gains = np.random.default_rng(0).normal(0, 0.02, BEAM.shape[1:])
    counts, _, notes = repaired(jaw().sinogram * np.exp(gains))
    assert any("rings" in note for note in notes)  # the farthest of so many gains may also be left out as a fault
    assert np.log(counts.sum(0) / jaw().sinogram.sum(0)).std() < 0.7 * gains.std()
