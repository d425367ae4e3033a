"""The page of ``torchmar compare``. Images go in as HU, so that the browser can window and subtract them."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.report.pictures import SOFT_TISSUE_HU, VIEWS, Sides
from torchmar.support.errors import notes_and_warnings
from torchmar.support.files import atomic

VERSION = 1
_WINDOWS = {"Soft tissue": SOFT_TISSUE_HU, "Narrow": (-35, 115), "Bone": (-500, 1500), "Lung": (-1350, 150)}
_SCORES = {  # the heading, the format, and which is best
    "body_rmse_hu": ("Body RMSE (HU)", ".1f", min),
    "near_metal_rmse_hu": ("Near-metal RMSE (HU)", ".1f", min),
    "psnr_db": ("PSNR (dB)", ".2f", max),
    "ssim": ("SSIM", ".4f", max),
    "streak_hu": ("Streak amplitude (HU)", ".0f", min),
    "bone_dice": ("Bone Dice", ".3f", max),
    "metal_dice": ("Metal Dice", ".3f", max),
}


class About(NamedTuple):
    """Of the ``messages``, all but a ``Note`` are warnings. ``windows`` precede the usual ones. Text is escaped."""

    source: str
    tables: Mapping[str, Mapping[str, Any]]
    messages: Sequence[str]
    windows: Mapping[str, tuple[float, float]]


class Panel(NamedTuple):
    """The figures of one image."""

    name: str
    seconds: float | None = None
    scores: Mapping[str, float] = {}
    curves: Mapping[str, Sequence[float]] = {}


class Shown(NamedTuple):
    """A slice: the images of ``names``, then the metal and the uncertain pixels of the ``marked``, shrunk and packed.

    ``plane`` has the position of its first pixel, the step to the next row and that to the next column, in mm.
    """

    number: int
    height_mm: float
    plane: list[list[float]] | None
    factor: int
    names: list[str]
    marked: list[str]
    text: str
    step_hu: int


class Images(NamedTuple):
    """All that the viewer draws."""

    slices: Sequence[Shown]  # in the order of their heights, up or down
    names: Sequence[str]  # any uncorrected image is the first, and any truth the last
    total: int  # with the slices that are not shown
    shape: tuple[int, int]
    pixel_mm: tuple[float, float] | None  # from row to row, and from column to column
    start: tuple[int, int, int]  # the slice, row and column where the views first cross
    sides: Sides
    side_views: bool
    has_metal: bool
    has_uncertainty: bool


def write_page(path: Path, about: About, images: Images, panels: Sequence[Panel]) -> None:
    notes, warnings = notes_and_warnings(about.messages)
    values = about._asdict() | images._asdict() | _figures(panels)
    values |= {
        "version": VERSION,
        "notes": notes,
        "warnings": warnings,
        "windows": {**about.windows, **_WINDOWS},
        "slices": [shown._asdict() for shown in images.slices],
        "views": VIEWS if images.side_views else VIEWS[:1],
        "reference": "truth" if "truth" in images.names else images.names[0],
        "last": panels[-1].name,
        "uncertain_hu": UNCERTAIN_HU,
    }
    loader = jinja2.PackageLoader("torchmar.report", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    with atomic(path) as temporary:
        temporary.write_text(pages.get_template("page.html").render(values), "utf-8", "backslashreplace")


def _figures(panels: Sequence[Panel]) -> dict[str, Any]:
    columns = [
        (key, heading, form, best(panel.scores[key] for panel in panels))
        for key, (heading, form, best) in _SCORES.items()
        if all(key in panel.scores for panel in panels)
    ]
    charts = {panel.name: [_chart(*curve) for curve in panel.curves.items()] for panel in panels if panel.curves}
    return {"panels": panels, "columns": columns, "charts": charts}


def _chart(title: str, values: Sequence[float]) -> dict[str, Any]:
    """A line in a box of 200 × 100, on a logarithmic scale where it spans more than a decade."""
    kept = {number: value for number, value in enumerate(values) if math.isfinite(value)}
    low, high = min(kept.values(), default=0.0), max(kept.values(), default=0.0)
    log = low > 0 and high > 10 * low
    scale = math.log if log else float
    height = scale(high) - scale(low) or 1.0
    points = (
        f"{200 * number / max(len(values) - 1, 1):.1f},{100 - 100 * (scale(value) - scale(low)) / height:.1f}"
        for number, value in kept.items()
    )
    title = title.replace("_", " ").replace("rmse", "RMSE").replace(" hu", " (HU)") + (", log scale" if log else "")
    return {
        "title": title,
        "low": f"{low:.3g}",
        "high": f"{high:.3g}",
        "count": len(values),
        "points": " ".join(points),
    }
