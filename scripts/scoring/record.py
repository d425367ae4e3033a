"""The committed figures, and the checks of a run against them."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

from scoring.measures import Scores
from scoring.sources import Source
from torchmar.support.files import atomic

FILE = Path(__file__).parents[2] / "docs" / "scorecard.json"
VERSION = 1
Cases = dict[str, dict[str, Any]]  # by key, each with its "title" and its "scores"
Record = dict[str, Cases]  # by source

RIVALS = ("input", "fbp", "nmar", "ignore")
BEHIND = 1.03  # times the best rival's error: up to this, auto counts as level with it
_CASE_NOISE = 3  # times its source's: what one case may lose
_MAP_NOISE, _MAP_PIXELS = 1.3, 500  # counts of pixels over a threshold move more than an RMSE does
_HIGHER_IS_BETTER = ("dice", "sharpness", "cortex_hu")
_NEGLIGIBLE = {"difference": 10.0, "dark_pixels": 100.0}  # added to figures that can be near 0, before their ratio


def load(path: Path = FILE) -> Record:
    if not path.exists():
        return {}
    stored = json.loads(path.read_text("utf-8"))
    if stored.get("version") != VERSION:
        raise ValueError(f"{path} has version {stored.get('version')}, and this script reads version {VERSION}")
    return stored["sources"]


def save(record: Record, path: Path = FILE) -> None:
    """With a line for each case, so that a diff shows which have changed."""
    blocks = []
    for name, cases in record.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(case, ensure_ascii=False)}" for key, case in cases.items()]
        blocks.append(f" {json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n }")
    with atomic(path) as temporary:
        temporary.write_text(f'{{"version": {VERSION}, "sources": {{\n' + ",\n".join(blocks) + "\n}}\n", "utf-8")


def rounded(scores: Scores) -> Scores:
    """To four digits, and without the figures that a case has no pixels for."""
    return {
        method: {name: float(f"{value:.4g}") for name, value in figures.items() if not math.isnan(value)}
        for method, figures in scores.items()
    }


def error_ratio(figure: str, value: float, reference: float) -> float:
    """How many times worse ``value`` is. A PSNR counts as the RMSE that it stands for."""
    if figure == "psnr_db":
        return 10 ** ((reference - value) / 20)
    value, reference = (each + _NEGLIGIBLE.get(figure, 1e-3) for each in (value, reference))
    return reference / value if figure in _HIGHER_IS_BETTER else value / reference


def over_best_rival(scores: Scores, figure: str) -> float:
    """``auto``'s error over that of the best method that it must not be behind, or NaN if there is none."""
    ours = scores.get("auto", {})
    rivals = [scores[name][figure] for name in RIVALS if figure in scores.get(name, {}) and figure in ours]
    return max((error_ratio(figure, ours[figure], each) for each in rivals), default=math.nan)


def flag_counts(cases: Iterable[dict[str, Any]]) -> tuple[float, float, float]:
    """The wrong, the flagged and the caught pixels of ``auto``'s uncertainty map, summed over the cases."""
    ours = [case["scores"].get("auto", {}) for case in cases]
    wrong, flagged, caught = (sum(each.get(name, 0) for each in ours) for name in ("wrong", "flagged", "caught"))
    return wrong, flagged, caught


def _worse_map(measured: Cases, recorded: Cases) -> list[str]:
    both = measured.keys() & recorded.keys()
    now, before = (flag_counts(cases[key] for key in both) for cases in (measured, recorded))
    counts = {"flags": (now[1], before[1]), "misses": (now[0] - now[2], before[0] - before[2])}
    return [
        f"the uncertainty map {verb} {count:.0f} pixels, and not {earlier:.0f}"
        for verb, (count, earlier) in counts.items()
        if count > _MAP_NOISE * (earlier + _MAP_PIXELS)
    ]


def regressions(source: Source, measured: Cases, recorded: Cases) -> list[str]:
    """What has got worse by more than the source's noise, in words."""
    found = [f"case {key} has no recorded figures" for key in measured if key not in recorded]
    ratios: dict[tuple[str, str], dict[str, float]] = {}
    for key in (key for key in measured if key in recorded):
        now, before = measured[key]["scores"], recorded[key]["scores"]
        for method, figure in ((method, figure) for method in before for figure in source.figures):
            if figure in before[method] and figure not in now.get(method, {}):
                found.append(f"case {key} has no {figure} for {method}, as when an image is not finite")
            elif figure in before[method]:
                ratio = error_ratio(figure, now[method][figure], before[method][figure])
                ratios.setdefault((method, figure), {})[key] = ratio
        behind = over_best_rival(now, "near")
        if behind > max(BEHIND, over_best_rival(before, "near") * (1 + source.noise)):
            found.append(f"in case {key}, auto has {behind:.2f} times the best other method's error near the metal")
    for (method, figure), by_case in ratios.items():
        mean, worst = math.exp(fmean(map(math.log, by_case.values()))), max(by_case, key=by_case.__getitem__)
        if mean > 1 + source.noise:
            found.append(f"{method}'s {figure} is {mean - 1:.0%} worse on average, and most so in case {worst}")
        elif by_case[worst] > 1 + _CASE_NOISE * source.noise:
            found.append(f"{method}'s {figure} is {by_case[worst] - 1:.0%} worse in case {worst}")
    return found + _worse_map(measured, recorded)
