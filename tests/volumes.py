"""Volumes that SimpleITK makes, turns and writes, so that it is the judge of where their voxels lie."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from tests.dicom import ct, save

ORIENTATIONS = [
    "".join(letters) for axes in itertools.permutations(("LR", "AP", "SI")) for letters in itertools.product(*axes)
]


def simple_itk():
    return pytest.importorskip("SimpleITK")


def placed(values, spacing, origin, direction=None):
    """``values`` are ``(k, j, i)``. The rest is ITK's: for i, j and k, towards the left, the back and the head."""
    image = simple_itk().GetImageFromArray(values)
    image.SetSpacing(tuple(map(float, spacing)))
    image.SetOrigin(tuple(map(float, origin)))
    image.SetDirection(np.ravel(np.eye(3) if direction is None else direction).astype(float).tolist())
    return image


def write_with_slices_first(hu, name):
    """A volume whose fastest axis counts the slices of ``hu``, in voxels of 3 × 2 × 2 mm."""
    image = placed(hu.astype("i2").transpose(1, 2, 0), (3, 2, 2), (4, 5, 6), (0, 1, 0, 0, 0, -1, -1, 0, 0))
    simple_itk().WriteImage(image, name, name.endswith("d"))


def read_on_grid_of(source, name):
    """The values of the file ``name`` as ``(slices, H, W)``, if it has the geometry of that volume."""
    itk = simple_itk()
    before, written = itk.ReadImage(source), itk.ReadImage(name)
    for aspect in ("GetSpacing", "GetDirection", "GetOrigin"):
        assert getattr(written, aspect)() == getattr(before, aspect)()
    return itk.GetArrayFromImage(written).transpose(2, 0, 1)


def write(image, name):
    """In the format of the name's suffix. Without one it is a DICOM series, with a file for each k."""
    itk = simple_itk()
    if Path(name).suffix:
        itk.WriteImage(image, name)
        return Path(name)
    axes, spacing = np.reshape(image.GetDirection(), (3, 3)).T.round(9), image.GetSpacing()
    for k, plane in enumerate(itk.GetArrayFromImage(image)):
        position = np.round(image.TransformIndexToPhysicalPoint((0, 0, k)), 6).tolist()
        tags = {"ImageOrientationPatient": axes[:2].ravel().tolist(), "PixelSpacing": [spacing[1], spacing[0]]}
        save(ct(plane.astype(float), k, ImagePositionPatient=position, **tags), Path(name, str(k)))
    return Path(name)
