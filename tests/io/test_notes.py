"""Routine steps are notes. Faults and guesses are warnings."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchmar
from tests.io.projections import COUNTS, FLAT, STEPS, exchange, hdf5, scanner
from torchmar import TorchmarNote, TorchmarWarning

pytestmark = pytest.mark.usefixtures("empty_folder")


def kinds_of_messages(path, described=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torchmar.load_scan(path, described or scanner())
    assert all(each.filename == __file__ and str(each.message).startswith(f"{path}: ") for each in caught)
    return [each.category for each in caught]


def test_taking_fields_is_a_note_and_repairing_a_reading_is_a_warning():
    broken = COUNTS.copy()
    broken[2, 1, 9] = np.nan
    assert kinds_of_messages(hdf5("a.h5", exchange(data=broken))) == [TorchmarNote, TorchmarNote, TorchmarWarning]


def test_angles_warn_only_if_they_replace_the_scanners():
    path = hdf5("a.h5", {"data": COUNTS, "theta": 2 * STEPS})
    assert kinds_of_messages(path, scanner(arc_deg=360, start_deg=90)) == [TorchmarNote]
    assert kinds_of_messages(path, scanner(arc_deg=180)) == [TorchmarWarning]


def test_fields_beside_the_views_are_a_note_and_a_gap_is_a_warning():
    Path("in").mkdir()
    tifffile.imwrite("in/flat.tif", FLAT)
    for number, view in enumerate(COUNTS):
        tifffile.imwrite(f"in/view_{number + (number > 5)}.tif", view)
    assert kinds_of_messages("in") == [TorchmarNote, TorchmarWarning]
