"""The formats that are known by a file's suffix. Each is one module, and one entry in ``FORMATS``.

An entry names its functions as text, so a format's module and its library are imported only once an input needs them.
"""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchmar.support.plugins import load_plugins

if TYPE_CHECKING:
    from torchmar.io.arrays.stored import Arrays, StoredArray
    from torchmar.io.descriptions.foreign import Foreign
    from torchmar.io.images.volumes.header import Header
    from torchmar.io.projections.views import ViewSeries


class Format(NamedTuple):
    """What can be had from a file. A format gives only the functions that apply to it."""

    name: str = ""
    arrays: "Callable[[Path], Arrays] | None" = None  # sinograms, projections, fields or masks
    header: "Callable[[Path], Header] | None" = None  # of a volume of CT images
    geometry: "Callable[[Path], Foreign] | None" = None  # another program's description of a scanner
    views: "Callable[[Path], ViewSeries] | None" = None  # the files of the scan that its ``geometry`` describes
    view: "Callable[[Path], StoredArray] | None" = None  # ``(pages, height, width)``, as one file of a folder of views
    reader: Callable[[Path], object] | None = None  # from ``register_reader``
    recognises: Callable[[Path], bool] | None = None  # where other formats use the suffix too
    stacked_last: bool = False  # slices are counted along the array's last axes
    holds_projections: bool = False  # with a cone's scanner, the volume is its projections


def _lazy(name: str) -> Callable[[Path], Any]:
    return lambda path: pkgutil.resolve_name(f"torchmar.io.{name}")(path)


TIFF = Format("TIFF", arrays=_lazy("arrays.tiff:list_tiff"), view=_lazy("arrays.tiff:own_pages"))
DICOM = Format("DICOM", view=_lazy("projections.view_formats:radiograph"))  # slices are told by their contents
_PICTURE, _VOLUME = _lazy("projections.view_formats:picture"), _lazy("projections.view_formats:volume")
NIFTI = Format(
    "NIfTI volume",
    arrays=_lazy("images.volumes:list_volume"),
    header=_lazy("images.volumes.nifti:NiftiHeader"),
    stacked_last=True,
)
PICTURES = PNG, JPEG, BMP = tuple(Format(name, view=_PICTURE) for name in ("PNG", "JPEG", "BMP"))
FORMATS: dict[str, Format] = {
    suffix: entry
    for suffixes, entry in {
        ".raw": Format("raw", arrays=_lazy("arrays.formats:refuse_raw")),
        ".npy": Format("NumPy", arrays=_lazy("arrays.formats:list_npy")),
        ".npz": Format("NumPy", arrays=_lazy("arrays.formats:list_npz")),
        ".mat": Format("MATLAB", arrays=_lazy("arrays.matlab:list_matlab"), stacked_last=True),
        ".h5 .hdf5 .hdf .nxs .nx": Format("HDF5", arrays=_lazy("arrays.hdf5:list_hdf5")),
        ".tif .tiff": TIFF,
        ".nii .nii.gz": NIFTI,
        ".hdr .hdr.gz .img .img.gz": Format(
            "Analyze or NIfTI pair",
            header=_lazy("images.volumes.nifti:PairHeader"),
            recognises=_lazy("images.volumes.nifti:is_pair"),
        ),
        ".nrrd .nhdr": Format(
            "NRRD volume", header=_lazy("images.volumes.nrrd:NrrdHeader"), view=_VOLUME, holds_projections=True
        ),
        ".mha .mhd": Format(
            "MetaImage volume",
            header=_lazy("images.volumes.metaimage:MetaImageHeader"),
            view=_VOLUME,
            holds_projections=True,
        ),
        ".xtekct": Format(
            "Nikon's .xtekct",
            geometry=_lazy("descriptions.nikon:read_nikon"),
            views=_lazy("descriptions.nikon:nikon_views"),
        ),
        ".xml": Format("RTK's .xml", geometry=_lazy("descriptions.rtk:read_rtk")),
        ".png": PNG,
        ".jpg .jpeg": JPEG,
        ".bmp": BMP,
        ".dcm .ima": DICOM,
        # These are read elsewhere, and are listed so that no other reader takes their suffixes.
        ".zip": Format("zip"),
        ".toml": Format("TOML"),
    }.items()
    for suffix in suffixes.split()
}


def suffix_of(path: Path) -> str:
    """In lower case. It has two parts where a format's has, as ``.nii.gz``."""
    load_plugins()
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in FORMATS else path.suffix.lower()


def format_of(path: Path) -> Format:
    """A file of an unknown kind has a format that gives nothing."""
    return FORMATS.get(suffix_of(path), Format())


def is_input(path: Path) -> bool:
    """Whether its name tells that it is a scan or an image."""
    own = format_of(path)
    return bool(own.arrays or own.header or own.views) and (own.recognises is None or own.recognises(path))


def array_suffixes() -> list[str]:
    return [suffix for suffix, entry in FORMATS.items() if entry.arrays]
