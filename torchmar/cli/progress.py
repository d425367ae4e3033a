"""The progress bar, and messages beside it."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchmar.solvers import Iteration
from torchmar.support.stages import listening

_LOOK_S, _ITERATION_S, _STAGE_S = 1.0, 10.0, 30.0  # between looks at the stage, and between lines within one
_STARTED = time.monotonic()


class Bar:
    """Where standard error is no terminal, the stages of a cone scan are printed as lines."""

    def __init__(self, progress: Progress, label: str) -> None:
        self._progress, self._label, self._task = progress, label, progress.add_task(label, total=None)
        self._staged, self._printed, self._printed_at = False, "", -math.inf

    def stage(self, stage: str) -> None:
        self._staged = True
        self._show(f"{self._label}: {stage}", 0, None)

    def iteration(self, iteration: Iteration) -> None:
        self._show(f"{self._label}: {iteration.stage}", iteration.number, iteration.total)

    def count(self, done: int, total: int) -> None:
        self._show(f"{self._label}: {'scans' if self._staged else 'slices'}", done, total)

    def tell(self, message: str) -> None:
        self._progress.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def finish(self) -> None:
        total = self._progress.tasks[0].total or 1
        self._show(self._label, total, total)

    def print_lines(self, stop: threading.Event) -> None:
        """A line for each stage that lasts, some for its iterations, and a sign of life in between."""
        while not stop.wait(_LOOK_S):
            task, quiet = self._progress.tasks[0], time.monotonic() - self._printed_at
            wait = _STAGE_S if task.total is None else _ITERATION_S
            if self._staged and (task.description != self._printed or quiet >= wait):
                self._printed, self._printed_at = task.description, time.monotonic()
                count = "" if task.total is None else f" {task.completed:.0f}/{task.total:.0f}"
                self.tell(f"{task.description}{count} ({time.monotonic() - _STARTED:.0f} s)")

    def _show(self, text: str, done: float, total: float | None) -> None:
        self._progress.tasks[0].total = total  # update takes None for no change
        self._progress.update(self._task, description=text, completed=done)
        self._progress.tasks[0].finished_time = None  # a later stage goes on with the same clock


@contextlib.contextmanager
def progress_bar(label: str, *, transient: bool = False) -> Iterator[Bar]:
    """Draws on standard error. A ``transient`` bar leaves nothing behind."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    progress = Progress(*columns, console=Console(stderr=True), refresh_per_second=4, transient=transient)
    bar, drawn = Bar(progress, label), progress.console.is_interactive
    with contextlib.ExitStack() as stack:
        if drawn or not transient:
            stack.enter_context(progress)
        if not drawn:
            printer = threading.Thread(target=bar.print_lines, args=(stop := threading.Event(),), daemon=True)
            printer.start()
            stack.callback(printer.join)
            stack.callback(stop.set)
        with saying_when_compiling(bar.tell), listening(bar.stage):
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
