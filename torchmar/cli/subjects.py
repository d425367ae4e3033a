"""What ``torchmar simulate`` scans: a phantom or a slice as a config file describes it, or a volume from files."""

from pathlib import Path

import click
import numpy as np

from torchmar.geometry import VolumeGrid
from torchmar.io import inputs
from torchmar.io.arrays import formats
from torchmar.io.descriptions.experiments import completed, simulate_from
from torchmar.io.descriptions.scanners import Tables, is_cone
from torchmar.io.images import volumes
from torchmar.io.images.dicom.recognition import may_be_dicom
from torchmar.io.images.placement import Place, brought_over
from torchmar.io.projections.scans import PatientScan
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.physics.scan import Scan
from torchmar.simulation.acquisition import PHANTOMS, default_scanner, simulate
from torchmar.simulation.bodies import BODIES
from torchmar.simulation.volumes import grid_around
from torchmar.support.errors import InputError, blaming, parsing

_IMPLANTS = "an implant's x runs to the patient's right; in a config from when this volume was mirrored, negate it"


def scan_of(source: str, tables: Tables, pixel_mm: float | None) -> Scan:
    """A volume is scanned on ``[image]``'s grid, which by default just holds it."""
    path, flat = Path(source), "kind" in tables.get("geometry", {}) and not is_cone(tables)
    if source in BODIES and flat:
        raise InputError(f"the {source} is a volume; give a cone scanner, or none")
    if source in PHANTOMS or not path.exists() or not (is_cone(tables) or _holds_slices(path, pixel_mm)):
        return simulate_from(source, tables, pixel_mm)
    if flat:
        raise InputError(f"{source}: is a volume; give a cone scanner or none, or give one slice")
    hu, place = _read_array(path, tables, pixel_mm) if path.suffix == ".npy" else _read(path, pixel_mm)
    if not np.isfinite(hu).all():
        raise InputError("the volume has values that are not finite; replace them with -1000 HU")
    if tables.get("simulation", {}).get("implant") and place.planes[0, 2, 0] < 0:
        _say(f"note: {_IMPLANTS}")
    low, high = place.bounds()
    with blaming("[image]"):
        default = default_scanner(grid_around(high - low + place.voxel_mm(), place.voxel_mm(), tables.get("image", {})))
    scanner = completed(tables, default)
    assert isinstance(scanner.image, VolumeGrid)
    centred, grid = place.moved(-(low + high) / 2), Place.of_grid(scanner.image)
    with blaming(path):
        above_air = np.stack([*brought_over(np.maximum(hu, -1000) + 1000, centred, grid, labels=False)])
    scan = simulate(above_air - 1000, scanner, **tables.get("simulation", {}))
    return PatientScan(**vars(scan)) if place.anatomical else scan


def _say(message: str) -> None:
    click.echo(message, err=True)


def _holds_slices(path: Path, pixel_mm: float | None) -> bool:
    if path.suffix == ".npy" and path.is_file():
        with blaming(path):
            return sum(side > 1 for side in formats.list_arrays(path)[""].shape) == 3
    return path.is_dir() or (volumes.is_volume(path) and len(volumes.open_volume(path, pixel_mm)) > 1)


def _read(path: Path, pixel_mm: float | None) -> tuple[np.ndarray, Place]:
    """The slices in HU, and where they lie."""
    if path.is_file() and not (volumes.suffix(path) or may_be_dicom(path) or path.suffix.lower() == ".zip"):
        raise InputError(f"{path}: a cone beam scans a volume in HU; give a DICOM series, a NIfTI file or a .npy")
    items, damaged, _ = inputs.contents(path, Reader(pixel_mm=pixel_mm))
    if damaged:
        raise InputError(damaged[0])
    if len(items) != 1:
        raise InputError(f"{path}: holds {len(items)} series or files; give one")
    stack = items[0].open()
    if len(stack.leading) != 1 or (heights_mm := stack.heights_mm()) is None:
        raise InputError(f"{path}: is not one volume with a slice spacing; give a DICOM series or a NIfTI file in HU")
    slices = [each for number in range(len(stack)) if isinstance(each := stack.read(number)[0], Slice)]
    hu = np.stack([each.hu if each.padding is None else np.where(each.padding, -1000, each.hu) for each in slices])
    if (place := stack.place()) is None:
        place = Place.of_slices(hu.shape[1:], slices[0].pixel_mm, heights_mm, slices[0].pixel_mm)
        hu = np.stack([stack.upright(each) for each in hu])
    elif pixel_mm:
        place = place.stretched(pixel_mm / place.pixel_mm.prod() ** 0.5)
    if not place.anatomical:
        _say(f"warning: {path} does not say how the patient lies, so left and right may be exchanged")
    if len(first := np.flatnonzero(place.phases() == 0)) < len(hu):
        _say(f"warning: {len(hu) - len(first)} slice(s) repeat the position of another, and are left out")
    return hu[first].astype(np.float32), place.part(first)


def _read_array(path: Path, tables: Tables, pixel_mm: float | None) -> tuple[np.ndarray, Place]:
    """``(slices, H, W)`` with slice 0 on top. Its voxels are those of ``[image]``, or cubes."""
    with blaming(path), parsing("a volume"):
        hu, image = formats.list_arrays(path)[""].whole().astype(np.float32), tables.get("image", {})
        if hu.ndim != 3 or len(hu) < 2:
            raise InputError(f"has shape {hu.shape}; a cone beam needs a volume, (slices, H, W)")
        if (pixel_mm := pixel_mm or image.get("pixel_mm")) is None:
            raise InputError("does not give its pixel size; add --pixel-mm")
    with blaming("[image]"):
        own = VolumeGrid(
            size=hu.shape[1:], pixel_mm=pixel_mm, slices=len(hu), slice_mm=image.get("slice_mm") or pixel_mm
        )
    return hu, Place.of_grid(own)
