"""Windowed pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.report.planes import Cut
from torchmar.support.files import atomic

SOFT_TISSUE_HU = (-200.0, 300.0)
CONE_HU = (-500.0, 1000.0)  # cone beams are noisy, and mostly for bone and teeth
_LABEL_HEIGHT, _GAP, _LEAST_WIDTH = 26, 4, 256
_FULL_HU, _FULL_COLOUR = 200, (255, 140, 0)  # the end of the uncertainty's scale
_OUTLINE_COLOUR = (90, 220, 255)
VIEWS = ("axial", "coronal", "sagittal")

Sides = Mapping[str, Sequence[str]]  # for each of those views, the letters of its left, top, right and bottom edge


def window(values: np.ndarray, limits: tuple[float, float] = SOFT_TISSUE_HU) -> np.ndarray:
    """Grey levels from 0 to 255."""
    return np.rint(np.clip((np.nan_to_num(values) - limits[0]) / (limits[1] - limits[0]), 0, 1) * 255).astype(np.uint8)


def save_panels(
    path: Path,
    rows: Sequence[Mapping[str, np.ndarray]],
    limits: tuple[float, float] = SOFT_TISSUE_HU,
    coloured: Mapping[str, np.ndarray] | None = None,
    sides: Sides | None = None,
) -> None:
    """Rows of labelled images side by side, in one window, and then any ``coloured`` panels as they are.

    Small images are enlarged by a whole factor.
    """
    *above, last = ({label: _enlarged(window(image, limits)) for label, image in row.items()} for row in rows)
    panels = {**last, **(coloured or {})}
    _save(path, [*above, panels], [(sides["axial"], next(iter(last.values())).shape)] * len(panels) if sides else [])


def save_planes(
    path: Path,
    volumes: Mapping[str, np.ndarray],
    cut: Cut,
    limits: tuple[float, float] = SOFT_TISSUE_HU,
    coloured: Mapping[str, np.ndarray] | None = None,
    sides: Sides | None = None,
) -> None:
    """A row of three planes for each labelled volume, and one of any ``coloured`` panels."""
    rows = {label: cut.planes(volume) for label, volume in volumes.items()}
    grey = [{f"{label}, {at}": window(each, limits) for at, each in row.items()} for label, row in rows.items()]
    shapes = [plane.shape for plane in grey[0].values()]
    letters = [(sides[view], shape) for view, shape in zip(VIEWS, shapes, strict=True)] if sides else []
    _save(path, [*grey, coloured] if coloured else grey, letters)


def uncertainty_panels(
    image: np.ndarray, uncertainty_hu: np.ndarray, limits: tuple[float, float], cut: Cut | None = None
) -> dict[str, np.ndarray]:
    """The map in colour on the dimmed image, with its outline and a scale. A volume's ``cut`` gives three."""
    if cut is None:
        return {"uncertainty": _with_scale(_coloured(_enlarged(window(image, limits)), _enlarged(uncertainty_hu)))}
    maps = cut.planes(uncertainty_hu)
    planes = {at: _coloured(window(each, limits), maps[at]) for at, each in cut.planes(image).items()}
    return {f"uncertainty, {at}": _with_scale(each) for at, each in planes.items()}


def side_by_side(panels: Sequence[np.ndarray]) -> np.ndarray:
    height = max(map(len, panels))
    padded = [np.pad(each, [(0, height - len(each)), (0, _GAP), (0, 0)][: each.ndim]) for each in panels]
    return np.hstack(padded)[:, :-_GAP]


def _coloured(grey: np.ndarray, uncertainty_hu: np.ndarray) -> np.ndarray:
    share = np.clip(uncertainty_hu / _FULL_HU, 0, 1)[..., None]
    colours = (share * _FULL_COLOUR + (1 - share) * (grey[..., None] // 2)).astype(np.uint8)
    uncertain = uncertainty_hu > UNCERTAIN_HU
    colours[uncertain & ~ndimage.binary_erosion(uncertain, border_value=1)] = _OUTLINE_COLOUR
    return colours


def _with_scale(colours: np.ndarray) -> np.ndarray:
    height, width = colours.shape[:2]
    panel = Image.new("RGB", (max(width, _LEAST_WIDTH), height + _LABEL_HEIGHT + _GAP))
    panel.paste(Image.fromarray(colours))
    ramp = np.tile(np.arange(_FULL_HU + 1), (2 * _GAP, 1))  # a pixel for each HU
    panel.paste(Image.fromarray(_coloured(np.zeros_like(ramp), ramp)), (2 * _GAP, height + _GAP))
    pen, font = ImageDraw.Draw(panel), ImageFont.load_default(13)
    for hu, unit in ((0, ""), (UNCERTAIN_HU, ""), (_FULL_HU, " HU")):
        pen.text((2 * _GAP + hu, height + 3 * _GAP), f"{hu:g}{unit}", "white", font, "ma")
    return np.asarray(panel)


def _save(
    path: Path, rows: Sequence[Mapping[str, np.ndarray]], letters: Sequence[tuple[Sequence[str], tuple[int, ...]]]
) -> None:
    """``letters`` has, for each column, those of its images' edges, and the shape of the images."""
    width = max(_LEAST_WIDTH, *(image.shape[1] for row in rows for image in row.values())) + _GAP
    heights = [max(image.shape[0] for image in row.values()) + _LABEL_HEIGHT for row in rows]
    mode = "RGB" if any(image.ndim == 3 for row in rows for image in row.values()) else "L"
    sheet = Image.new(mode, (width * max(map(len, rows)) - _GAP, sum(heights)))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for index, row in enumerate(rows):
        top = sum(heights[:index])
        for column, (label, image) in enumerate(row.items()):
            pen.text((column * width + _GAP, top + _GAP), label, fill="white", font=font)
            sheet.paste(Image.fromarray(image), (column * width, top + _LABEL_HEIGHT))
            if letters:
                _letter(pen, (column * width, top + _LABEL_HEIGHT), *letters[column])
    with atomic(path) as temporary:
        sheet.save(temporary)


def _letter(pen: ImageDraw.ImageDraw, corner: tuple[int, int], edges: Sequence[str], shape: tuple[int, ...]) -> None:
    font, (height, width) = ImageFont.load_default(16), shape
    places = ((_GAP, height / 2), (width / 2, _GAP), (width - _GAP, height / 2), (width / 2, height - _GAP))
    for text, (x, y), anchor in zip(edges, places, ("lm", "mt", "rm", "mb"), strict=True):
        pen.text((corner[0] + x, corner[1] + y), text, "white", font, anchor, stroke_width=2, stroke_fill="black")


def _enlarged(image: np.ndarray) -> np.ndarray:
    times = -(-_LEAST_WIDTH // image.shape[1])
    return image.repeat(times, 0).repeat(times, 1)
