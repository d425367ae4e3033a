"""The progress bar."""

import contextlib
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchmar.solvers import Callback, Iteration


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callback]:
    """Yields a solver's callback that draws a bar on standard error."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(label, total=None)

        def advance(iteration: Iteration) -> None:
            bar.update(
                task, description=f"{label}: {iteration.stage}", total=iteration.total, completed=iteration.number
            )
            bar.tasks[0].finished_time = None  # a later stage goes on with the same clock

        yield advance
        bar.update(task, description=label, total=bar.tasks[0].total or 1, completed=bar.tasks[0].completed or 1)
