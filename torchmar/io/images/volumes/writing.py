"""Writing a reconstructed volume as NIfTI."""

from pathlib import Path

import numpy as np

from torchmar.geometry import VolumeGrid
from torchmar.support.errors import InputError
from torchmar.support.files import atomic


def write_volume(path: str | Path, array: np.ndarray, grid: VolumeGrid) -> None:
    """``(slices, H, W)`` to ``.nii`` or ``.nii.gz``, slice by slice. Booleans become bytes.

    The file's world coordinates (right, anterior, superior) are the grid's x, y and z in mm. Its voxel (i, j, k) is
    ``array[k, j, i]``.
    """
    import nibabel

    if array.shape != grid.shape:
        raise InputError(f"the volume has shape {array.shape}, but its grid is {grid.shape}")
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(array.dtype.name, array.dtype.name))
    x, y = grid.coordinates_mm()
    affine = np.diag([grid.pixel_mm, -grid.pixel_mm, -grid.slice_mm, 1])
    affine[:3, 3] = x[0, 0], y[0, 0], grid.heights_mm()[0]
    header = nibabel.Nifti1Header()
    header.set_data_dtype(dtype)
    image = nibabel.Nifti1Image(array.T, affine, header)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(1, 0)
    with atomic(Path(path)) as temporary:
        image.to_filename(temporary)
