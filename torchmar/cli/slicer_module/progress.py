"""Slicer's progress bar, which follows tags on standard output."""

import html
import time
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from torchmar.solvers import Iteration

_NAME = "<filter-name>torchmar</filter-name>"
_SOLVING = 0.95  # of the bar. The rest is for writing the results


class Tags:
    """A job's listener. Messages go to standard output too, as Slicer logs all of standard error as errors."""

    def __init__(self) -> None:
        self._started, self._share = time.perf_counter(), 0.0

    def start(self) -> None:
        click.echo(f"<filter-start>\n{_NAME}\n<filter-comment>Reading the volume</filter-comment>\n</filter-start>")

    def iteration(self, iteration: "Iteration") -> None:
        self._show(iteration.stage, iteration.number / iteration.total)

    def count(self, done: int, total: int) -> None:
        self._show(f"Corrected {done} of {total} slices", done / total)

    def tell(self, message: str) -> None:
        if not message.startswith("error: "):  # the command ends with the first of those, in Slicer's terms
            click.echo(message)

    def end(self) -> None:
        seconds = f"<filter-time>{time.perf_counter() - self._started:.1f}</filter-time>"
        click.echo(f"<filter-progress>1</filter-progress>\n<filter-end>\n{_NAME}\n{seconds}\n</filter-end>")

    def _show(self, text: str, share: float) -> None:
        self._share = max(self._share, _SOLVING * share)
        click.echo(f"<filter-comment>{html.escape(text)}</filter-comment>")
        click.echo(f"<filter-progress>{self._share:.3f}</filter-progress>")
