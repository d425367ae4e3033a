"""The figures of an evaluation, and their tables."""

import csv
import io
import math
import os
import re
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmar.support.errors import InputError, suggest
from torchmar.support.files import atomic

FILES = ("table.md", "table.tex", "table.csv", "cases.csv")
_GROUPS = 5


class _Panel(NamedTuple):
    """A table's two figures, with the digits that each is given."""

    title: str
    digits: dict[str, int]
    higher_is_better: bool


_PANELS = (
    _Panel("PSNR (dB) / SSIM", {"psnr_db": 2, "ssim": 4}, True),
    _Panel("RMSE near the metal / in the body (HU)", {"near": 1, "body": 1}, False),
)
FIGURES = tuple(figure for panel in _PANELS for figure in panel.digits)
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "²": "$^2$", "–": "--"}
_LATEX |= {sign: f"${sign}$" for sign in "<>|"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


@dataclass(frozen=True, repr=False)
class Scores:
    """What :func:`evaluate` returns. It prints as a Markdown table.

    The tables have five groups of about as many cases each, from the largest metal to the smallest, and then all cases.
    A figure is the mean over the cases that have it, and the best of each column is bold.

    Args:
        cases: a dict for each case and method: ``case``, ``method``, the metal's area ``metal_mm2``, ``psnr_db`` and
            ``ssim`` by :func:`metrics.syndeeplesion`, and the RMSEs ``near`` and ``body`` by :func:`metrics.score`.
    """

    cases: list[dict[str, Any]]

    def mean(self, method: str, figure: str = "near") -> float:
        """Over all cases."""
        for name, known in ((method, self._methods()), (figure, FIGURES)):
            if name not in known:
                raise InputError(f"the scores have no '{name}'; {suggest(name, known)}")
        return _mean(self.cases, method, figure)

    def table(self, style: str = "markdown") -> str:
        """As ``"markdown"``, ``"latex"`` (which needs the package booktabs) or ``"csv"``."""
        styles = {"markdown": self._markdown, "latex": self._latex, "csv": self._csv}
        if style not in styles:
            raise InputError(f"there is no style '{style}'; {suggest(style, styles)}")
        return styles[style]()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``table.md``, ``table.tex``, ``table.csv`` and ``cases.csv``, in place of any earlier ones."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, text in zip(FILES, (self._markdown(), self._latex(), self._csv(), _as_csv(self.cases)), strict=True):
            with atomic(Path(folder, name)) as temporary:
                temporary.write_text(text, "utf-8")

    def __repr__(self) -> str:
        return self._markdown()

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(case["method"] for case in self.cases))

    def _groups(self) -> list[tuple[str, list[dict[str, Any]]]]:
        """Each column's title and cases. Cases whose metal has the same area stay together."""
        areas = np.array([case["metal_mm2"] for case in self.cases])
        ranks = np.searchsorted(np.sort(-areas), -areas) * _GROUPS // len(areas)
        groups = []
        for rank in np.unique(ranks):
            ends = (f"{area:.{int(area < 10)}f}" for area in (areas[ranks == rank].min(), areas[ranks == rank].max()))
            cases = [case for case, own in zip(self.cases, ranks, strict=True) if own == rank]
            groups.append(("–".join(dict.fromkeys(ends)) + " mm²", cases))
        return [*groups, ("All", self.cases)]

    def _rows(self, panel: _Panel) -> list[list[str]]:
        """The heading, and a row for each method. The best figures are in Markdown's bold."""
        methods, groups = self._methods(), self._groups()
        rows = [[panel.title, *(title for title, _ in groups)], *([method] for method in methods)]
        for _, cases in groups:
            columns = []
            for figure, digits in panel.digits.items():
                means = [round(_mean(cases, method, figure), digits) for method in methods]
                best = (max if panel.higher_is_better else min)(filter(lambda x: not math.isnan(x), means), default=0)
                texts = ["–" if math.isnan(mean) else f"{mean:.{digits}f}" for mean in means]
                columns.append(
                    [f"**{text}**" if mean == best else text for mean, text in zip(means, texts, strict=True)]
                )
            for row, *cells in zip(rows[1:], *columns, strict=True):
                row.append(" / ".join(cells))
        return rows

    def _markdown(self) -> str:
        tables = []
        for panel in _PANELS:
            rows = [[cell.replace("|", r"\|") for cell in row] for row in self._rows(panel)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            rows.insert(1, ["-" * width for width in widths])
            tables.append("".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows))
        return "\n".join(tables)

    def _latex(self) -> str:
        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._groups())}}}"]
        for panel, rule in zip(_PANELS, (r"\toprule", r"\midrule"), strict=True):
            heading, *rows = (
                " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in self._rows(panel)
            )
            lines += [rule, heading, r"\midrule", *(re.sub(r"\*\*(\S+)\*\*", r"\\textbf{\1}", row) for row in rows)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def _csv(self) -> str:
        return _as_csv(
            [
                {"method": method, "metal_mm2": title.removesuffix(" mm²").replace("–", " to ")}
                | {"cases": sum(case["method"] == method for case in cases)}
                | {figure: _mean(cases, method, figure) for figure in FIGURES}
                for method in self._methods()
                for title, cases in self._groups()
            ]
        )


def _mean(cases: list[dict[str, Any]], method: str, figure: str) -> float:
    values = [case[figure] for case in cases if case["method"] == method and not math.isnan(case[figure])]
    return statistics.fmean(values) if values else math.nan


def _as_csv(rows: list[dict[str, Any]]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
