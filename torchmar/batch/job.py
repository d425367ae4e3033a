"""One ``reconstruct``: streaming every slice of its input through a method and into a run folder."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from torchmar.batch import results, work
from torchmar.batch.cluster import Mapper
from torchmar.batch.identity import job_fingerprint
from torchmar.batch.opening import open_item
from torchmar.batch.work import Outcome, Recipe, Subject
from torchmar.io.inputs import Item, contents
from torchmar.io.reader import Reader
from torchmar.io.runs import folders
from torchmar.io.runs.ledger import Ledger, fingerprint, unfinished_job
from torchmar.io.stacks import Stack
from torchmar.physics.scan import Scan
from torchmar.report.tensorboard import TensorBoardLog
from torchmar.solvers import Iteration
from torchmar.support.errors import InputError
from torchmar.support.files import atomic

_SLICES_TRIED = 5


class Listener(Protocol):
    def iteration(self, iteration: Iteration) -> None: ...
    def count(self, done: int, total: int) -> None: ...
    def tell(self, message: str) -> None: ...


@dataclass
class _Open:
    """A stack with slices under way."""

    item: Item
    stack: Stack
    keys: list[str]
    waiting: int
    started: float


class Job:
    """Building it checks the input and writes nothing, so bad input leaves no folder behind."""

    def __init__(self, source: Path, reader: Reader, recipe: Recipe, *, here: bool = True) -> None:
        """``here`` says that the work is done on this machine, which must then have the recipe's device."""
        self._started, self._recipe, self._source, self._reader = time.perf_counter(), recipe, source, reader
        local = recipe if here else Recipe(recipe.settings, "cpu")
        work.choose_device(local.device)
        self._contents = contents(source, reader)
        self._first, self._sample = self._try_out()
        if self._sample is not None:
            work.check(self._sample, local)
        self._fingerprint = job_fingerprint(source, reader, recipe.settings)
        self.failures: list[str] = []
        self.record: dict[str, Any] = {}  # of the last stack that was finished
        self.finished, self._logged = 0, False
        self._done, self._total = 0, len(self._contents.items)

    @property
    def one_slice(self) -> bool:
        return self._first is not None and len(self._first) == 1

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def claim(self, out: Path | None, *, overwrite: bool) -> Path:
        """The run's folder. One that this same job left unfinished is taken up again."""
        taken: Iterable[Path] = ()
        if out is not None:
            self._protect_input(out)
            stopped = unfinished_job(out)
            if stopped not in (None, self._fingerprint) and not overwrite:
                raise InputError(
                    f"{out} holds an unfinished run of another input or other settings; "
                    "repeat its command to finish it, choose another --out, or add --overwrite"
                )
            overwrite = overwrite or stopped is not None
            taken = (path.relative_to(out) for path in self._results_in(out))
        return folders.claim_folder(out, self._recipe.settings.method, overwrite=overwrite, results=taken)

    def execute(self, folder: Path, listener: Listener, mapper: Mapper | None = None) -> None:
        """Slices and files that fail go into ``failures``, and the same command then tries only those again."""
        self._folder, self._listener = folder, listener
        self._ledger, complete = Ledger(folder, self._fingerprint), False
        try:
            for message in self._contents.damaged:
                self._fail(message)
            for (opened, number, notes), outcome in (mapper or self._here)(self._tasks(), self._recipe):
                if isinstance(outcome, Outcome):
                    facts = outcome.facts | {"warnings": [*notes, *outcome.facts["warnings"]]}
                    self._ledger.put(opened.keys[number], facts, image=outcome.image, uncorrected=outcome.uncorrected)
                else:
                    cause = outcome if isinstance(outcome, InputError) else repr(outcome)
                    self._fail(f"{opened.stack.origin(number)[0]}, slice {number}: {cause}")
                self._advance(opened)
            self._conclude()
            complete = not self.failures
        finally:
            self._ledger.close(keep=not complete)
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if nothing at all was done

    def _try_out(self) -> tuple[Stack | None, Subject | None]:
        """A lone stack, and a slice of it. If none of a few slices can be read, the fault is the whole input's."""
        if not self._contents.single:
            return None, None
        stack, errors = open_item(self._contents.items[0], self._reader, self._recipe), []
        for number in sorted({step * (len(stack) - 1) // (_SLICES_TRIED - 1) for step in range(_SLICES_TRIED)}):
            try:
                return stack, stack.read(number)[0]
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _results_in(self, out: Path) -> Iterator[Path]:
        places = dict.fromkeys([Path(), *(item.place for item in self._contents.items)])
        return itertools.chain.from_iterable(folders.results_in(out / place) for place in places)

    def _protect_input(self, out: Path) -> None:
        inputs = {path.resolve() for item in self._contents.items for path in item.files}
        if out.resolve() == self._source.resolve() or any(path.resolve() in inputs for path in self._results_in(out)):
            raise InputError(f"results in {out} would replace or mix with the input; choose another --out")

    def _tasks(self) -> Iterator[tuple[tuple[_Open, int, list[str]], Subject]]:
        for item in self._contents.items:
            if self._ledger.has(_finished_key(item)) and (self._folder / item.place / "run.json").exists():
                self._done, self.finished = self._done + 1, self.finished + 1
                continue
            try:
                stack = self._first or open_item(item, self._reader, self._recipe)
            except InputError as error:
                self._done += 1
                self._fail(str(error))
                continue
            keys = [fingerprint([path], place) for path, place in map(stack.origin, range(len(stack)))]
            opened = _Open(item, stack, keys, len(stack), self._started if self._first else time.perf_counter())
            self._total += len(stack) - 1
            if earlier := sum(map(self._ledger.has, keys)):
                self._listener.tell(f"resuming: {earlier} of {len(keys)} slices are done")
            for number, key in enumerate(keys):
                try:
                    if not self._ledger.has(key):
                        subject, notes = stack.read(number)
                        yield (opened, number, notes), subject
                        continue
                except InputError as error:
                    self._fail(str(error))
                self._advance(opened)

    def _here(self, tasks: Iterable[tuple[Any, Subject]], recipe: Recipe) -> Iterator[tuple[Any, Outcome | Exception]]:
        for ticket, subject in tasks:
            if self.one_slice:
                yield ticket, self._watched(subject)
                continue
            try:
                outcome: Outcome | Exception = work.solve(subject, recipe)
            except Exception as error:  # whatever it is, the other slices are still wanted
                outcome = error
            yield ticket, outcome

    def _watched(self, subject: Subject) -> Outcome:
        """A lone slice, with each iteration on the progress bar and in TensorBoard."""
        assert self._first is not None
        tables, truth = results.configuration(self._first, self._recipe), work.truth_of(subject)
        with contextlib.closing(TensorBoardLog(self._folder, tables, truth, limits=self._first.window)) as log:

            def report(iteration: Iteration) -> None:
                log(iteration)
                self._listener.iteration(iteration)

            outcome = work.solve(subject, self._recipe, report)
            log.slices({0: outcome.facts})
            log.pictures({"image": outcome.image, **outcome.by_products})
        self._logged = True
        return outcome

    def _advance(self, opened: _Open) -> None:
        opened.waiting, self._done = opened.waiting - 1, self._done + 1
        if not self.one_slice:
            self._listener.count(self._done, self._total)
        present = [] if opened.waiting else list(map(self._ledger.has, opened.keys))
        if not any(present):
            return
        truth = self._sample.truth_hu if isinstance(self._sample, Scan) and self.one_slice else None
        folder, ledger = self._folder / opened.item.place, self._ledger
        record = results.write_results(
            folder, opened.stack, self._recipe, ledger, opened.keys, opened.started, truth, logged=self._logged
        )
        self.record, self.finished = record, self.finished + 1
        for warning in record["warnings"]:
            self._listener.tell(f"warning: {'' if self._contents.single else f'{opened.item.place}: '}{warning}")
        if all(present) and not self._contents.damaged:  # a damaged file may turn out to be one more slice of it
            ledger.put(_finished_key(opened.item), {})
            for key in opened.keys:
                ledger.drop(key)

    def _fail(self, message: str) -> None:
        self.failures.append(message)
        self._listener.tell(f"error: {message}")

    def _conclude(self) -> None:
        if not self.finished:
            raise InputError(f"nothing could be reconstructed; the first failure was {self.failures[0]}")
        (self._folder / "failures.txt").unlink(missing_ok=True)
        if self.failures:
            with atomic(self._folder / "failures.txt") as temporary:
                temporary.write_text("\n".join(self.failures) + "\n", "utf-8", "backslashreplace")
        if not self._contents.single:
            record = {
                "input": "folder",
                "configuration": {"method": self._recipe.settings.model_dump(mode="json")},
                "versions": results.versions(),
                "timings_s": {"total": round(self.seconds, 3)},
                "finished": self.finished,
                "failures": len(self.failures),
            }
            folders.write_record(self._folder, record)


def _finished_key(item: Item) -> str:
    return fingerprint(item.files, "finished")
