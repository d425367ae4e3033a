"""Markdown tables of the figures, and their places in the docs.

A page has a table between the lines ``<!-- scorecard NAME -->`` and ``<!-- end -->``. NAME is a source's, or
``summary`` and perhaps the sources to show, or ``flags`` and some sources, or ``aapm`` or ``means`` and one source.
"""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean

from scoring.record import RIVALS, Cases, Record, flag_counts, over_best_rival
from scoring.sources import SOURCES

ROOT = Path(__file__).parents[2]
_PLACE = re.compile(r"(<!-- scorecard ([\w -]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_ERRORS = ("near", "body", "bone")  # these span decades, so their mean is the geometric one
_DIGITS = dict.fromkeys((*_ERRORS, "dark_pixels", "cortex_hu"), 0) | {"difference": 1, "aapm_ssim": 4}
_DIGITS |= dict.fromkeys(("aapm_rmse_hu", "aapm_noise_hu", "aapm_streak_hu", "aapm_range_shift_mm"), 1)
_NAMES = {
    "near": "RMSE near the metal (HU)",
    "body": "RMSE in the body (HU)",
    "bone": "RMSE in bone (HU)",
    "dice": "the metal's Dice",
    "psnr_db": "PSNR (dB)",
    "mean_banding": "mean banding",
    "dark_pixels": "dark pixels",
    "cortex_hu": "cortex (HU)",
    "difference": "RMS difference (HU)",
}


def summary(record: Record, names: Sequence[str] = ()) -> str:
    """A row for each source that compares ``auto`` with other methods."""
    rows = []
    for name in names or record:
        source, cases = SOURCES[name], record[name]
        figure, ratios = source.figures[0], case_ratios(name, cases)
        rival = next((each for each in ("nmar", *RIVALS) if each in _methods(cases)), None)
        if rival and "auto" in _methods(cases):
            theirs, ours = (_number(figure, _mean(cases, method, figure)) for method in (rival, "auto"))
            worst = max(ratios, key=ratios.__getitem__)
            counted = f"{len(cases)}, {'tuned on' if source.tuned else 'unseen'}"
            cells = [_NAMES.get(figure, figure), f"{theirs} ({rival})", ours, f"{ratios[worst]:.2f} ({worst})"]
            rows.append([source.title, counted, *cells])
    return _table(["Source", "Cases", "Figure", "Reference", "`auto`", "Worst ratio (case)"], rows)


def case_ratios(name: str, cases: Cases) -> dict[str, float]:
    """``auto``'s error over its best rival's, near the metal if the source has that figure. It is 0 without a rival."""
    figures = SOURCES[name].figures
    ratios = {
        key: over_best_rival(case["scores"], "near" if "near" in figures else figures[0]) for key, case in cases.items()
    }
    return {key: 0.0 if math.isnan(ratio) else ratio for key, ratio in ratios.items()}


def of_source(name: str, cases: Cases, *, each_case: bool = True) -> str:
    """A column for each method, and a row for each case and for their mean."""
    figures, methods = SOURCES[name].figures, _methods(cases)

    def cells(some: Cases) -> list[str]:
        return [" / ".join(_number(figure, _mean(some, method, figure)) for figure in figures) for method in methods]

    rows = [[f"{key} {case['title']}".strip(), *cells({key: case})] for key, case in cases.items() if each_case]
    if len(cases) > 1 and {*RIVALS} & {*methods} and "trained" not in methods:
        rows.append([f"**Mean of {len(cases)}**", *cells(cases)])
    return _table([" / ".join(_NAMES.get(figure, figure) for figure in figures), *methods], rows)


def flags(record: Record, names: Sequence[str]) -> str:
    """How well the uncertainty map finds the errors of each source."""
    rows = []
    for name in names:
        source = SOURCES[name]
        wrong, flagged, caught = flag_counts(record[name].values())
        shares = (f"{each / wrong:.2f}" if wrong else "–" for each in (caught, flagged))
        rows.append([source.title, "tuned on" if source.tuned else "unseen", f"{wrong:,.0f}", *shares])
    return _table(["Source", "Cases", "Wrong pixels", "Share caught", "Flagged, over wrong"], rows)


def aapm(cases: Cases) -> str:
    methods = _methods(cases)
    figures = dict.fromkeys(name for case in cases.values() for name in case["scores"]["auto"] if "aapm_" in name)
    rows = [
        [f"`{figure.removeprefix('aapm_')}`", *(_number(figure, _mean(cases, each, figure)) for each in methods)]
        for figure in figures
    ]
    return _table([f"Mean of {len(cases)}", *methods], rows)


def pages(record: Record) -> dict[Path, str]:
    """The docs that hold tables, with the tables of ``record``."""

    def filled(place: re.Match[str]) -> str:
        kind, *names = place[2].split()
        if kind == "summary":
            table = summary(record, names)
        elif kind == "flags":
            table = flags(record, names)
        elif kind == "aapm":
            table = aapm(record[names[0]])
        elif kind == "means":
            table = of_source(names[0], record[names[0]], each_case=False)
        else:
            table = of_source(kind, record[kind])
        return f"{place[1]}{table}\n{place[3]}"

    texts = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
    return {path: _PLACE.sub(filled, text) for path, text in texts.items() if _PLACE.search(text)}


def _methods(cases: Cases) -> list[str]:
    return list(dict.fromkeys(method for case in cases.values() for method in case["scores"]))


def _mean(cases: Cases, method: str, figure: str) -> float:
    values = [case["scores"][method][figure] for case in cases.values() if figure in case["scores"][method]]
    if not values:
        return math.nan
    return geometric_mean(values) if figure in _ERRORS and min(values) > 0 else fmean(values)


def _number(figure: str, value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.{_DIGITS.get(figure, 2)}f}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))
