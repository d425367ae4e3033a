"""The picture of a calibration."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchmar.pipeline.preview import Preview
from torchmar.report.pictures import save_panels, window

_SIDE = 420  # of a panel, in pixels
_AXIS_COLOUR = (255, 140, 0)


def save_preview(path: Path, preview: Preview) -> None:
    """The slices are cut down to the object."""
    view = np.stack([_enlarged(_grey(preview.view))] * 3, axis=-1)
    bins = (np.linspace(*preview.axis, len(view)) + 0.5) * view.shape[1] / preview.view.shape[1]
    view[np.arange(len(view)), bins.astype(int).clip(0, view.shape[1] - 1)] = _AXIS_COLOUR
    about = _about_the_object(preview.telling)
    found, other = preview.telling[about], preview.reversed[about]
    slices = {
        "a slice in the middle": _grey(preview.middle[_about_the_object(preview.middle)]),
        "another slice": _grey(found),
        "the same, in the other direction": _grey(other, found),
    }
    rows = [slices, {"a plane through the axis": _grey(preview.upright)}]
    panels = [{label: _enlarged(each) for label, each in row.items()} for row in rows]
    save_panels(path, panels, (0, 255), {"the first view, and the axis": view})


def _grey(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """From air to nearly the densest."""
    high = max(float(np.quantile(values if like is None else like, 0.998)), 1e-30)
    return window(values, (-0.1 * high, high))


def _about_the_object(image: np.ndarray) -> tuple[slice, slice]:
    """A square about the axis."""
    places = np.argwhere(image >= 0.3 * np.quantile(image, 0.998)) - (len(image) - 1) / 2
    reach = 1.3 * np.quantile(np.abs(places).max(1), 0.98) + 4 if len(places) else len(image)
    margin = max(int(len(image) / 2 - reach), 0)
    return (slice(margin, len(image) - margin),) * 2


def _enlarged(image: np.ndarray) -> np.ndarray:
    size = [max(round(side * _SIDE / max(image.shape)), 1) for side in image.shape[::-1]]
    return np.array(Image.fromarray(image).resize((size[0], size[1]), Image.Resampling.BICUBIC))
