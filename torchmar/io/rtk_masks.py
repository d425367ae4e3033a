"""The metal mask of a scan that RTK's geometry file describes.

Such a mask may be drawn on our volume or on RTK's, whose axes differ, and no header says which. The projections do:
metal casts a shadow.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage

from torchmar.io.images.placement import LPS
from torchmar.io.placed_masks import MaskFile, MetalMask
from torchmar.physics.calibration import line_integrals
from torchmar.physics.scan import Scan
from torchmar.projection import Projector
from torchmar.support.errors import InputError, Note

_VIEWS, _RIM_PIXELS = 16, 3
_FAINTEST_SHADOW = 0.1  # as a line integral: 0.4 mm of titanium
_DARKER = 1.5  # times as dark as the other's, for one shadow to decide


def in_either_axes(file: MaskFile, to_ours: np.ndarray, read: Callable[[], Scan]) -> MetalMask:
    """``to_ours`` takes RTK's coordinates to the scan's."""
    place, target = file.place, file.target
    if place is None or target is None:
        return file.laid_over()
    places = {"image.nii": place, "RTK": place.turned(to_ours * LPS)}
    masks: dict[str, MetalMask] = {}
    with contextlib.suppress(InputError):
        masks["RTK"] = file.from_place(places["RTK"])
    try:
        masks["image.nii"] = file.laid_over()
    except InputError:
        if not masks:
            raise
    volumes = {name: mask.of_slice(0) for name, mask in masks.items()}
    if len(masks) == 2 and np.array_equal(volumes["RTK"], volumes["image.nii"]):
        return masks["image.nii"]
    scan = read()
    shadows = {name: _shadow(volumes[name], scan) if name in volumes else 0.0 for name in places}
    chosen = [name for name in masks if shadows[name] > max(_FAINTEST_SHADOW, _DARKER * min(shadows.values()))]
    chosen = chosen or [name for name in masks if places[name].fills(target)]
    if len(chosen) != 1 and place.coincides(target):
        chosen = ["image.nii"]
    if len(chosen) != 1:
        raise InputError(
            f"{file.path}: may be in RTK's axes or in those of image.nii, and the projections do not tell which; "
            "save it with the voxels of image.nii in their order, or as .npy in the order of image.npy"
        )
    mask = masks[chosen[0]]
    return mask._replace(notes=(Note(f"the mask was taken to be in the axes of {chosen[0]}"), *mask.notes))


def _shadow(mask: np.ndarray, scan: Scan) -> float:
    """How far the rays through the mask exceed those just beside it, as the median over some views."""
    scanner = scan.scanner
    views = slice(0, None, max(scanner.geometry.views // _VIEWS, 1))
    paths = Projector(scanner.geometry, scanner.image)(torch.from_numpy(mask).float(), views=views).numpy()
    readings = torch.tensor(scan.sinogram[views], dtype=torch.float32)
    logs, contrasts = line_integrals(readings, scanner.data.kind, scanner.data.photons)[0].numpy(), []
    for path, log in zip(paths, logs, strict=True):
        rim = ndimage.maximum_filter(path > 0, 2 * _RIM_PIXELS + 1) & (path <= 0)
        if rim.any():
            contrasts.append(np.average(log, weights=path) - log[rim].mean())
    return float(np.median(contrasts)) if contrasts else 0.0
