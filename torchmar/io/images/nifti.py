"""NIfTI volumes of CT images, in and out."""

import gzip
import math
import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import Planes, mapped
from torchmar.io.images.pixels import requantised, rescaled
from torchmar.io.limits import check_image_size
from torchmar.io.stacks import Corrected, Slice, Stack
from torchmar.support.errors import InputError, blaming, parsing
from torchmar.support.files import atomic

_MM = {"meter": 1000.0, "micron": 0.001}
_DARKEST_HU = -50.0  # any CT volume has air, fat or noise below this


class NiftiVolume(Stack):
    """Its axial slices. Rows run along the later of the two other axes, as NIfTI's first axis is the fastest."""

    format = "NIfTI volume"

    def __init__(self, path: Path, pixel_mm: float | None = None) -> None:
        self.path = path
        with blaming(path), parsing("a NIfTI file"):
            self._image, self._file = formats.nifti_bytes(path)
            proxy, header = self._image.dataobj, self._image.header
            if len(proxy.shape) < 2 or proxy.dtype.kind not in "fiu":
                raise InputError(f"holds {proxy.dtype} of shape {proxy.shape}, not CT images")
            codes = nibabel.aff2axcodes(self._image.affine)
            flat = [axis for axis, side in enumerate((*proxy.shape, 1)[:3]) if side == 1]
            axial = (flat or [axis for axis, code in enumerate(codes) if code in ("S", "I")] or [2])[-1]
            columns, rows = (axis for axis in range(3) if axis != axial)
            check_image_size(size := (proxy.shape[rows], proxy.shape[columns]))
            self._planes, self._front_last = Planes(proxy.shape, (rows, columns)), codes[rows] == "A"
            self._stored = mapped(self._file, proxy.shape, proxy.dtype, proxy.offset, "F")
            spacing = math.sqrt(header.get_zooms()[rows] * header.get_zooms()[columns])
            self.pixel_mm = pixel_mm or spacing * _MM.get(header.get_xyzt_units()[0], 1.0)
            self.leading, self.tables = self._planes.leading, {"image": {"size": size, "pixel_mm": self.pixel_mm}}
            if not any((self._hu(number) < _DARKEST_HU).any() for number in range(len(self))):
                raise InputError(
                    f"has no value below {_DARKEST_HU:g}, so it is not a CT image in HU; "
                    "convert it to HU, or if it is a sinogram give --scanner"
                )

    def read(self, number: int) -> tuple[Slice, list[str]]:
        with blaming(self.path), parsing("a NIfTI file"):
            return Slice(self._hu(number), self.pixel_mm), []

    def upright(self, image: np.ndarray) -> np.ndarray:
        return image[::-1] if self._front_last else image

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        """A copy of the file, with its header and scaling, in which only the changed voxels are replaced.

        A slice that failed stays as it was.
        """
        proxy, header = self._image.dataobj, self._image.header
        with tempfile.TemporaryFile(dir=folder) as copy:
            with (gzip.open if formats.suffix(self.path) == ".nii.gz" else open)(self.path, "rb") as source:
                shutil.copyfileobj(source, copy)
            kind, place = header.template_dtype.fields["descrip"]
            copy.seek(place)
            copy.write(f"Metal artifact reduction by torchmar {method}".encode().ljust(kind.itemsize, b"\0"))
            copy.flush()
            for number in range(len(self)):
                if (hu := corrected(number)) is not None:
                    index, hu = self._planes.index(number), self._planes.oriented(hu)
                    voxels = np.memmap(copy, proxy.dtype, "r+", proxy.offset, proxy.shape, "F")
                    voxels[index] = requantised(np.array(voxels[index]), hu, proxy.slope, proxy.inter)
                    voxels.flush()
            copy.seek(0)
            with (
                atomic(folder / f"image{formats.suffix(self.path)}") as temporary,
                temporary.open("wb") as file,
                gzip.GzipFile("", "wb", 4, file, mtime=0) if temporary.suffix == ".gz" else file as packed,
            ):
                shutil.copyfileobj(copy, packed)

    def _hu(self, number: int) -> np.ndarray:
        stored, proxy = self._planes.oriented(self._stored.fetch(self._planes.index(number))), self._image.dataobj
        return rescaled(stored, proxy.slope, proxy.inter)
