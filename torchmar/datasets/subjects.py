"""The public ``simulate``. It brings files, slices of other sizes and batches to the simulator one at a time."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchmar.datasets.images import as_array, images_in, is_path
from torchmar.geometry import ConeBeam, ImageGrid
from torchmar.physics.scan import Scan, Scanner
from torchmar.simulation import Simulation, acquisition
from torchmar.simulation.resampling import AIR_HU, centred_on, onto
from torchmar.simulation.sites import body_of
from torchmar.support.errors import InputError, suggest, warn, warn_of_lost_gradients


def simulate(
    source: str | os.PathLike[str] | np.ndarray | Tensor | Scan,
    scanner: Scanner | None = None,
    *,
    metal_mask: Any = None,
    pixel_mm: float | None = None,
    **settings: Any,
) -> Scan:
    """Scan an object, with its truth attached. The scan holds NumPy arrays, and passes no gradients.

    Args:
        source: ``"simple"`` (the paper's phantom), ``"pelvis"`` (a drawn one), CT slices ``(..., H, W)`` in HU, or the
            path of a CT image or series. For a cone beam, ``"jaw"``, ``"spine"``, volumes in HU on the scanner's grid,
            or a measured :class:`Scan`, to whose projections ``implant`` is added. Item i of a batch gets the noise of
            ``seed + i``.
        scanner: its ``data`` give the spectrum, the dose (by default 2e5 photons) and the kind of readings. The
            phantoms have a default, and so has a slice whose pixel size is known.
        metal_mask: each pixel's share of metal, from 0 to 1, on the image's grid or a whole multiple of it. A mask
            with the slice's own shape is resampled with the slice. Its leading dimensions broadcast with the source's.
        pixel_mm: of the slices, in place of a file's own. They keep their true size, in the middle of the scanner's
            image. Slices whose pixel size is not known are resized to fit that image.
        settings: the fields of :class:`Simulation`.
    """
    warn_of_lost_gradients(source=source, metal_mask=metal_mask)
    mask = None if metal_mask is None else as_array(metal_mask, "metal_mask")
    is_cone = scanner is not None and isinstance(scanner.geometry, ConeBeam)
    subject: str | np.ndarray | Scan
    if isinstance(source, Scan) or (isinstance(source, str) and source in acquisition.PHANTOMS):
        subject = source
    elif is_path(source):
        if is_cone:
            raise InputError("a cone beam scans a volume as an array; for a file, use the command `torchmar simulate`")
        subject, own_mm = _read(str(source))
        pixel_mm = own_mm if pixel_mm is None else pixel_mm
    else:
        subject = as_array(source, "the source")
    if isinstance(subject, np.ndarray) and not is_cone:
        subject, scanner, mask = _on_grid(subject, pixel_mm, scanner, mask)
    elif pixel_mm is not None:
        raise InputError("pixel_mm is for slices; the scanner's image gives that of a phantom or a volume")
    return _each(subject, scanner, mask, 3 if is_cone else 2, settings)


def _read(name: str) -> tuple[np.ndarray, float | None]:
    if not Path(name).exists():
        raise InputError(f"'{name}' is neither a file nor a phantom; {suggest(name, acquisition.PHANTOMS)}")
    images = list(images_in(Path(name)))
    if len({(each.hu.shape, each.pixel_mm) for each in images}) > 1:
        raise InputError(f"{name}: its slices differ in size; give one file or one series")
    return np.stack([each.hu for each in images]) if images[1:] else images[0].hu, images[0].pixel_mm


def _on_grid(
    hu: np.ndarray, pixel_mm: float | None, scanner: Scanner | None, mask: np.ndarray | None
) -> tuple[np.ndarray, Scanner, np.ndarray | None]:
    """The slices on the scanner's grid, and the mask on that or a multiple of it."""
    if hu.ndim < 2 or not hu.size or not np.isfinite(np.maximum(hu, AIR_HU)).all():
        raise InputError(f"the slice has shape {hu.shape}; it should be (..., H, W) finite values in HU")
    if scanner is None:
        if pixel_mm is None:
            raise InputError("a volume needs a scanner, and a slice a scanner or pixel_mm; give one")
        scanner = acquisition.default_scanner(ImageGrid(size=hu.shape[-2:], pixel_mm=pixel_mm))
    grid = scanner.image
    if (own := centred_on(grid, hu.shape[-2:], pixel_mm)) == grid:
        return hu, scanner, mask
    beyond = onto(np.ones(grid.size), grid, own) < 0.1
    if beyond.any() and any(body_of(each, own.pixel_mm)[beyond].any() for each in hu.reshape(-1, *own.size)):
        warn("the body reaches past the scanner's image, and is cut off there; give a scanner with a larger image")
    if mask is not None and mask.shape[-2:] == own.size:
        acquisition.check_shares(mask)
        times = max(round(grid.pixel_mm / own.pixel_mm), 2)
        mask = onto(mask, own, centred_on(grid, [times * side for side in grid.size])).clip(0, 1)
    return onto(np.maximum(hu, AIR_HU), own, grid, AIR_HU), scanner, mask


def _each(
    subject: str | np.ndarray | Scan, scanner: Scanner | None, mask: np.ndarray | None, axes: int, settings: Any
) -> Scan:
    """One scan, or one for each item of a batch."""
    batches = [each.shape[:-axes] for each in (subject, mask) if isinstance(each, np.ndarray)]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(
            f"the batch is {batches[0]}, but metal_mask's {batches[1]}; give one mask, or one each"
        ) from None
    if 0 in batch:
        raise InputError("the batch is empty; give at least one image and mask")
    if not batch:
        return acquisition.simulate(subject, scanner, metal_mask=mask, **settings)

    def item(values: Any, at: tuple[int, ...]) -> Any:
        return np.broadcast_to(values, batch + values.shape[-axes:])[at] if isinstance(values, np.ndarray) else values

    scans = [
        acquisition.simulate(item(subject, at), scanner, metal_mask=item(mask, at), **settings | {"seed": seed})
        for seed, at in enumerate(np.ndindex(batch), Simulation(**settings).seed)
    ]
    sinogram, truth, metal = (
        np.reshape([getattr(scan, name) for scan in scans], batch + getattr(scans[0], name).shape)
        for name in ("sinogram", "truth_hu", "truth_metal")
    )
    return Scan(sinogram, scans[0].scanner, truth, metal)
