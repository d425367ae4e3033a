"""The picture of a calibration."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchmar.pipeline.preview import Preview
from torchmar.report.pictures import save_sheet, window

_SIDE = 480  # of a panel, in pixels
_AXIS_COLOUR = (255, 140, 0)


def save_preview(path: Path, preview: Preview) -> None:
    """The slices are cut down to the object, and share a window."""
    view = np.stack([_enlarged(_grey(preview.view))] * 3, axis=-1)
    bins = (np.linspace(*preview.axis, len(view)) + 0.5) * view.shape[1] / preview.view.shape[1]
    view[np.arange(len(view)), bins.astype(int).clip(0, view.shape[1] - 1)] = _AXIS_COLOUR
    about = _about_the_object(preview.slice)
    found, other = preview.slice[about], preview.reversed_slice[about]
    rows = [
        {"the first view, and the axis": view, "a plane through the axis": _enlarged(_grey(preview.upright))},
        {"a slice": _enlarged(_grey(found)), "the same, with the other direction": _enlarged(_grey(other, found))},
    ]
    save_sheet(path, rows)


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
