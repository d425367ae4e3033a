"""The sources of the scorecard. To add one, write a function that loads a case, and give it an entry here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import reproduce

from scoring import cones, measures, published, recipes, sweep, training
from scoring.data import Case, Data
from scoring.measures import Outcome, Settings, against_fbp, from_image, from_readings

Run = Callable[[Data, Any, Settings], Outcome]
_ERRORS, _PSNR = ("near", "body", "bone", "dice"), ("psnr_db", "near")


@dataclass(frozen=True)
class Source:
    """One kind of scan.

    Attributes:
        run: measures the case with a given key.
        cases: all the keys.
        quick: those that the quick tier runs.
        figures: those that are tabled and checked. The summary gives the first.
        noise: by how much the mean of a figure may grow from rounding and a simulator's draw, as a share of it.
        tuned: whether constants were chosen with these cases in view. If so, they show no result, only regressions.
    """

    title: str
    run: Run
    cases: Sequence[Any]
    quick: Sequence[Any]
    figures: Sequence[str] = _ERRORS
    noise: float = 0.02
    tuned: bool = True


def _of(load: Callable[[Data, Any], Case], measure: Callable[[Case, Settings], Outcome] = from_readings) -> Run:
    return lambda data, key, settings: measure(load(data, key), settings)


_XCIST = [*published.CASES, "hips", "spine", "dental", "shoulder"]
_NEW_XCIST, _CONES, _TEN = range(701, 713), [0, 1, 2, 3, 6, 8], range(10)
_CLEAN = ["hips", "spine", "dental", "shoulder", "syndeeplesion"]
_REDRAWN = 0.05  # XCIST draws other noise each time that it makes a scan

SOURCES = {
    "xcist": Source("XCIST slices", _of(published.xcist_slice), _XCIST, [0, 3, 6, 8, 10, 21, "hips", "spine"]),
    "new-xcist": Source(
        "XCIST slices, new seeds", _of(published.new_xcist_slice), _NEW_XCIST, [702, 709], noise=_REDRAWN, tuned=False
    ),
    "syndeeplesion": Source("SynDeepLesion", _of(published.syndeeplesion), _TEN, [0, 1, 3, 5, 7], _PSNR),
    "like-syndeeplesion": Source(
        "SynDeepLesion's recipe", _of(recipes.like_syndeeplesion), range(20, 30), [21, 26], _PSNR, tuned=False
    ),
    "like-polyner": Source(
        "Polyner's recipe", _of(recipes.like_polyner), range(20, 30), [21, 22, 27], _PSNR, tuned=False
    ),
    "no-metal": Source(
        "Scans without metal",
        _of(published.without_metal, against_fbp),
        _CLEAN,
        ["hips", "syndeeplesion"],
        ("body", "sharpness"),
    ),
    "sweep": Source("Our sweep", _of(sweep.seeded_slice), [*range(24), 41], [3, 5, 8, 9, 18, 19, 41], noise=0.04),
    "new-sweep": Source(
        "Our sweep, new seeds", _of(sweep.seeded_slice), range(200, 216), [200], noise=0.04, tuned=False
    ),
    "xcist-cones": Source("XCIST cones", _of(published.xcist_cone), _CONES, [2, 6], noise=_REDRAWN),
    "new-xcist-cones": Source(
        "XCIST cones, new seeds", _of(published.xcist_cone), range(501, 507), [501], noise=_REDRAWN, tuned=False
    ),
    "slab-cones": Source(
        "XCIST cones, in slabs",
        _of(published.xcist_cone, measures.in_slabs),
        range(511, 517),
        [512],
        ("near", "body", "bone", "sharpness", "dice"),
        noise=_REDRAWN,
        tuned=False,
    ),
    "cone-sweep": Source("Our cone sweep", _of(cones.seeded_cone), range(300, 308), [301], noise=0.04, tuned=False),
    "walnut": Source("A measured walnut, with added metal", _of(cones.walnut), [2], [2], ("near", "body"), 0.04),
    "xcist-images": Source("Images: XCIST slices", _of(published.xcist_slice, from_image), _XCIST, [0, 6, 21, "spine"]),
    "new-xcist-images": Source(
        "Images: XCIST slices, new seeds",
        _of(published.new_xcist_slice, from_image),
        _NEW_XCIST,
        [702, 709],
        noise=_REDRAWN,
        tuned=False,
    ),
    "syndeeplesion-images": Source(
        "Images: SynDeepLesion", _of(published.syndeeplesion, from_image), _TEN, [0, 1, 5], _PSNR
    ),
    "cone-images": Source(
        "Images: XCIST cones", _of(published.xcist_cone, from_image), _CONES, [2], noise=_REDRAWN, tuned=False
    ),
    "thin-images": Source(
        "Images: thin titanium",
        _of(sweep.thin_titanium, from_image),
        range(100, 110),
        [100, 101],
        noise=0.04,
        tuned=False,
    ),
    "real-series": Source(
        "Images: real spinal rods",
        measures.real_series,
        ["spine-series"],
        ["spine-series"],
        ("banding", "mean_banding", "dark_pixels", "cortex_hu"),
        noise=0.04,
    ),
    "field": Source(
        "A zoom, and a narrow detector",
        measures.field_of_view,
        ["fbp", "li", "nmar", "wpsart-tv", "wpsart-pics", "auto"],
        ["auto"],
        ["difference"],
    ),
    "table-i": Source(
        "The paper's Table I", measures.table_one, ["1e5", "2e5", "5e5", "1e6"], ["5e5"], ["psnr_db"], noise=0.04
    ),
    "paper-anatomy": Source(
        "The paper's anatomies", measures.paper_anatomy, list(reproduce.SLICES), ["pelvis"], ("near", "body"), 0.04
    ),
    "training": Source(
        "The training example",
        training.example,
        ["short", "whole", "xcist", "syndeeplesion"],
        ["short"],
        ("near", "body"),
        noise=0.1,  # of a few scans, and of training
    ),
}
