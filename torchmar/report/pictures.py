"""Windowed pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchmar.report.planes import Cut
from torchmar.support.files import atomic

SOFT_TISSUE_HU = (-200.0, 300.0)
CONE_HU = (-500.0, 1000.0)  # cone beams are noisy, and mostly for bone and teeth
_LABEL_HEIGHT, _GAP, _LEAST_WIDTH = 26, 4, 256


def window(values: np.ndarray, limits: tuple[float, float] = SOFT_TISSUE_HU) -> np.ndarray:
    """Grey levels from 0 to 255."""
    return np.rint(np.clip((np.nan_to_num(values) - limits[0]) / (limits[1] - limits[0]), 0, 1) * 255).astype(np.uint8)


def save_panels(
    path: Path, rows: Sequence[Mapping[str, np.ndarray]], limits: tuple[float, float] = SOFT_TISSUE_HU
) -> None:
    """Rows of labelled images side by side, in one window. Small images are enlarged by a whole factor."""
    _save(path, [{label: _enlarged(window(image, limits)) for label, image in row.items()} for row in rows])


def save_planes(
    path: Path, volumes: Mapping[str, np.ndarray], cut: Cut, limits: tuple[float, float] = SOFT_TISSUE_HU
) -> None:
    """A row of three planes for each labelled volume."""
    rows = {label: cut.planes(volume) for label, volume in volumes.items()}
    _save(path, [{f"{label}, {at}": window(each, limits) for at, each in row.items()} for label, row in rows.items()])


def side_by_side(greys: Sequence[np.ndarray]) -> np.ndarray:
    height = max(map(len, greys))
    return np.hstack([np.pad(grey, ((0, height - len(grey)), (0, _GAP))) for grey in greys])[:, :-_GAP]


def _save(path: Path, grey: Sequence[Mapping[str, np.ndarray]]) -> None:
    width = max(_LEAST_WIDTH, *(image.shape[1] for row in grey for image in row.values())) + _GAP
    heights = [max(image.shape[0] for image in row.values()) + _LABEL_HEIGHT for row in grey]
    sheet = Image.new("L", (width * max(map(len, grey)) - _GAP, sum(heights)))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for index, row in enumerate(grey):
        top = sum(heights[:index])
        for column, (label, image) in enumerate(row.items()):
            pen.text((column * width + _GAP, top + _GAP), label, fill=255, font=font)
            sheet.paste(Image.fromarray(image), (column * width, top + _LABEL_HEIGHT))
    with atomic(path) as temporary:
        sheet.save(temporary)


def _enlarged(image: np.ndarray) -> np.ndarray:
    times = -(-_LEAST_WIDTH // image.shape[1])
    return image.repeat(times, 0).repeat(times, 1)
