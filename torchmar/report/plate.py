"""A large picture of several images of one slice: each whole, and close up around the metal."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchmar.metrics.truth import Truth
from torchmar.report.pictures import SOFT_TISSUE_HU, window
from torchmar.support.files import atomic

_BONE_HU = (-400.0, 1400.0)
_WIDTH, _GAP, _TITLE_HEIGHT, _CAPTION_HEIGHT = 512, 8, 88, 48  # in the picture's pixels
_BODY_MARGIN, _METAL_MARGIN = 0.02, 0.42  # on each side, over the region's extent
_FRAME_COLOUR, _NOTE_COLOUR = "#f0b030", "#c8c8c8"

_Box = tuple[int, int, int, int]  # left, top, right, bottom


def save_plate(path: Path, columns: Mapping[str, tuple[str, np.ndarray]], truth: Truth) -> None:
    """``columns`` gives each title a note and an image in HU. The truth, which has metal, sets the two crops."""
    assert truth.metal is not None
    whole, close = _box(truth.body, _BODY_MARGIN), _box(truth.metal, _METAL_MARGIN)
    rows = [("The whole slice", whole, SOFT_TISSUE_HU), ("The framed part", close, _BONE_HU)]
    height = _TITLE_HEIGHT + sum(_size(box)[1] + _CAPTION_HEIGHT for _, box, _ in rows)
    sheet = Image.new("RGB", ((_WIDTH + _GAP) * len(columns) + _GAP, height))
    pen, large, small = ImageDraw.Draw(sheet), ImageFont.load_default(32), ImageFont.load_default(22)
    lefts, top = range(_GAP, sheet.width, _WIDTH + _GAP), _TITLE_HEIGHT
    for left, (title, (note, _)) in zip(lefts, columns.items(), strict=True):
        pen.text((left + _WIDTH / 2, 40), title, "white", large, "ms")
        pen.text((left + _WIDTH / 2, 72), note, _NOTE_COLOUR, small, "ms")
    for caption, box, (low, high) in rows:
        for left, (_, hu) in zip(lefts, columns.values(), strict=True):
            grey = Image.fromarray(window(hu, (low, high))).crop(box)
            sheet.paste(grey.resize(_size(box), Image.Resampling.BICUBIC), (left, top))
        top += _size(box)[1] + _CAPTION_HEIGHT
        pen.text((_GAP, top - 18), f"{caption}, from {low:.0f} to {high:.0f} HU", _NOTE_COLOUR, small, "ls")
    frame = (np.reshape(close, (2, 2)) - whole[:2]) * _WIDTH / (whole[2] - whole[0]) + (_GAP, _TITLE_HEIGHT)
    pen.rectangle(frame.ravel().tolist(), outline=_FRAME_COLOUR, width=2)
    with atomic(path) as temporary:
        sheet.save(temporary)


def _box(region: np.ndarray, margin: float) -> _Box:
    pixels = np.argwhere(region)
    first, last = pixels.min(0), pixels.max(0) + 1
    border = np.ceil(margin * (last - first)).astype(int)
    (top, left), (bottom, right) = (first - border).tolist(), (last + border).tolist()
    return left, top, right, bottom


def _size(box: _Box) -> tuple[int, int]:
    left, top, right, bottom = box
    return _WIDTH, round(_WIDTH * (bottom - top) / (right - left))
