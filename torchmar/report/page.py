"""The pages of ``torchmar compare``. Images go in as HU, so that the browser can window and subtract them."""

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from torchmar.report.pictures import SOFT_TISSUE_HU, Sides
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
    """``windows`` come before the usual ones. All text is escaped."""

    source: str
    tables: Mapping[str, Mapping[str, Any]]
    notes: Sequence[str]
    windows: Mapping[str, tuple[float, float]]
    sides: Sides


class Panel(NamedTuple):
    name: str
    hu: np.ndarray
    scores: Mapping[str, float]
    seconds: float | None
    curves: Mapping[str, Sequence[float]]
    uncertain: np.ndarray | None = None


class Shown(NamedTuple):
    """A slice of a series: the images of ``names``, then where the ``marked`` are uncertain, shrunk and packed."""

    number: int
    height_mm: float
    factor: int
    names: list[str]
    marked: list[str]
    text: str
    step_hu: int


class ShownSeries(NamedTuple):
    slices: Sequence[Shown]  # in the order of their heights, up or down
    total: int  # with the slices that are not shown
    shape: tuple[int, int]
    pixel_mm: float
    start: tuple[int, int, int]  # the slice, row and column where the views first cross
    seconds: Mapping[str, float]  # of each method


def write_page(path: Path, about: About, panels: Sequence[Panel], truth: np.ndarray | None) -> None:
    """The first panel is the uncorrected image."""
    images = {panel.name: panel.hu for panel in panels} | ({} if truth is None else {"truth": truth})
    masks = {f"{panel.name} uncertain": panel.uncertain for panel in panels if panel.uncertain is not None}
    _render(
        path,
        "slice.html",
        about,
        names=list(images),
        images={name: _packed(hu) for name, hu in (images | masks).items()},
        has_maps=bool(masks),
        shape=panels[0].hu.shape,
        reference=panels[0].name if truth is None else "truth",
        last=panels[-1].name,
        **_figures(panels),
    )


def write_series_page(path: Path, about: About, series: ShownSeries, panels: Sequence[Panel] = ()) -> None:
    """``panels`` give a volume's scores and convergence. Its slices may end with the truth."""
    names = series.slices[0].names if panels else ["uncorrected", *series.seconds]
    reference, last = "truth" if "truth" in names else names[0], list(series.seconds)[-1]
    values = series._asdict() | {"slices": [shown._asdict() for shown in series.slices]}
    values["has_maps"] = any(shown.marked for shown in series.slices)
    _render(path, "series.html", about, names=names, reference=reference, last=last, **values, **_figures(panels))


def _figures(panels: Sequence[Panel]) -> dict[str, Any]:
    columns = [
        (key, heading, form, best(panel.scores[key] for panel in panels))
        for key, (heading, form, best) in _SCORES.items()
        if panels and all(key in panel.scores for panel in panels)
    ]
    charts = {panel.name: [_chart(*curve) for curve in panel.curves.items()] for panel in panels if panel.curves}
    return {"panels": panels, "columns": columns, "charts": charts}


def _render(path: Path, name: str, about: About, **values: Any) -> None:
    loader = jinja2.PackageLoader("torchmar.report", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    values |= about._replace(windows={**about.windows, **_WINDOWS})._asdict()
    with atomic(path) as temporary:
        temporary.write_text(pages.get_template(name).render(version=VERSION, **values), "utf-8", "backslashreplace")


def _packed(hu: np.ndarray) -> str:
    whole = np.rint(np.nan_to_num(hu, nan=-1000)).clip(-32767, 32767)
    return base64.b64encode(whole.astype("<i2").tobytes()).decode()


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
