"""The progress bar, and messages beside it."""

import contextlib
from collections.abc import Callable, Iterator

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchmar.solvers import Iteration


class Bar:
    def __init__(self, progress: Progress, label: str) -> None:
        self._progress, self._label, self._task = progress, label, progress.add_task(label, total=None)

    def iteration(self, iteration: Iteration) -> None:
        self._show(f"{self._label}: {iteration.stage}", iteration.number, iteration.total)

    def count(self, done: int, total: int) -> None:
        self._show(f"{self._label}: slices", done, total)

    def tell(self, message: str) -> None:
        self._progress.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def finish(self) -> None:
        total = self._progress.tasks[0].total or 1
        self._show(self._label, total, total)

    def _show(self, text: str, done: float, total: float) -> None:
        self._progress.update(self._task, description=text, total=total, completed=done)
        self._progress.tasks[0].finished_time = None  # a later stage goes on with the same clock


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Bar]:
    """Draws on standard error."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as progress:
        bar = Bar(progress, label)
        with saying_when_compiling(bar.tell):
            yield bar
        bar.finish()


class _FirstCompilation(event.Listener):
    said = False

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell = tell

    def on_start(self, _: object) -> None:
        if not _FirstCompilation.said:
            _FirstCompilation.said = True
            self._tell("compiling the CPU kernels; later runs will not have to")

    def on_end(self, _: object) -> None:
        pass


def saying_when_compiling(tell: Callable[[str], None]) -> contextlib.AbstractContextManager:
    """Numba raises this event only for a kernel that is not in its cache."""
    return event.install_listener("numba:compile", _FirstCompilation(tell))
