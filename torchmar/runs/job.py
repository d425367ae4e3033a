"""One ``reconstruct``: streaming every slice of its input through a method and into a run folder."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from torchmar.io import folders
from torchmar.io.folders import FAILURES, RECORD
from torchmar.io.inputs import Item, contents
from torchmar.io.projections.views import check_not_views
from torchmar.io.reader import Reader
from torchmar.io.registry import format_of
from torchmar.io.stacks import Stack
from torchmar.io.walking import named_by
from torchmar.pipeline.devices import CPU, choose_device
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Recipe
from torchmar.runs import results, work
from torchmar.runs.cluster import Mapper, Outcomes
from torchmar.runs.destination import Destination
from torchmar.runs.identity import job_fingerprint
from torchmar.runs.ledger import Ledger
from torchmar.runs.opening import open_item
from torchmar.runs.pool import side_by_side
from torchmar.runs.slabs import SlabRun
from torchmar.runs.watching import watched
from torchmar.runs.work import Outcome, ScanInContext, Subject
from torchmar.solvers import Iteration
from torchmar.solvers.checkpoints import keeping
from torchmar.support.errors import InputError, notes_and_warnings
from torchmar.support.files import atomic, fingerprint
from torchmar.support.sampling import spread
from torchmar.support.stages import announce

_SLICES_TRIED, _FINISHED = 5, "finished"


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
    truth_hu: np.ndarray | None = None  # for the picture of a lone slice or a volume
    logged: bool = False  # to TensorBoard, while the method ran

    @property
    def cone(self) -> bool:
        return work.volume_grid(self.stack) is not None

    def beside(self, number: int) -> list[str]:
        return [self.keys[other] for other in self.stack.beside(number)]


class Job:
    """Building it checks the input and writes nothing, so bad input leaves no folder behind."""

    def __init__(
        self,
        source: Path,
        reader: Reader,
        recipe: Recipe,
        *,
        here: bool = True,
        workers: int = 1,
        exports: tuple[str, ...] = (),
    ) -> None:
        """``here`` says that the ``workers`` are on this machine, which must then have the device and the memory.

        ``exports`` are the further formats of a cone's volume, or of a DICOM series' structures.
        """
        self._exports = exports
        self._finished = " ".join([_FINISHED, *sorted(exports)])  # with a new --export, finished items are made again
        self._started, self._recipe, self._source, self._reader = time.perf_counter(), recipe, source, reader
        self._local = local = recipe if here else Recipe(recipe.settings, "cpu")
        self._on_cpu = choose_device(local.device)[0] == CPU
        self._contents = contents(source, reader)
        self._budget = MemoryBudget(local.device, min(workers, len(self._contents.items)), recipe.memory_gb, here=here)
        try:
            self._first, self._sample = self._try_out()
            for subject, _ in self._sample.values():
                work.check(subject, local)
        except InputError as error:
            self.close()
            raise InputError(self._reworded(str(error))) from None
        self._fingerprint = job_fingerprint(source, reader, recipe.settings)
        self.failures: list[str] = []
        self.record: dict[str, Any] = {}  # of the last stack that was finished
        self.finished, self._unwritten = 0, False
        self._done, self._total = 0, len(self._contents.items)

    @property
    def one_slice(self) -> bool:
        return self._first is not None and len(self._first) == 1

    @property
    def one_volume(self) -> bool:
        return self._first is not None and work.volume_grid(self._first) is not None

    @property
    def in_slabs(self) -> bool:
        return any(_is_large(subject) for subject, _ in self._sample.values())

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def claim(self, out: Path | None, *, overwrite: bool) -> Path:
        """The run's folder. One that this same job left unfinished is taken up again."""
        method, items = self._recipe.settings.method, self._contents.items
        out = out or folders.claim_folder(None, method, overwrite=False, results=())
        if "tiff" in self._exports:
            items = [item._replace(exports=(*item.exports, folders.TIFF)) for item in items]
        inputs = [self._source, *named_by(self._reader), *(path for item in items for path in item.files)]
        self._destination = place = Destination(out, items, inputs, self._fingerprint, overwrite=overwrite)
        taken = (path.relative_to(out) for path in place.taken)
        return folders.claim_folder(out, method, overwrite=place.overwrite, results=taken)

    def close(self) -> None:
        """Remove what was unzipped."""
        if self._contents.archive:
            self._contents.archive.close()

    def execute(self, folder: Path, listener: Listener, mapper: Mapper | None = None) -> None:
        """Slices and files that fail go into ``failures``, and the same command then tries only those again."""
        self._folder, self._listener = folder, listener
        self._ledger, complete = Ledger(folder, self._fingerprint), False
        outcomes = self._outcomes(mapper)
        try:
            for message in self._contents.damaged:
                self._fail(message)
            for (opened, number, notes), outcome in outcomes:
                if isinstance(outcome, Outcome):
                    self._keep(opened, number, notes, outcome)
                else:
                    cause = outcome if isinstance(outcome, InputError) else repr(outcome)
                    self._fail(f"{opened.stack.origin(number)[0]}{'' if opened.cone else f', slice {number}'}: {cause}")
                del outcome  # before the next volume is made
                self._advance(opened)
            self._conclude()
            complete = not self.failures
        finally:
            outcomes.close()
            self._ledger.close(keep=not complete)
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if nothing at all was done

    def _keep(self, opened: _Open, number: int, notes: list[str], outcome: Outcome) -> None:
        method = self._recipe.settings.method
        notes, warnings = notes_and_warnings(notes)
        facts = outcome.facts | {
            "notes": notes + outcome.facts["notes"],
            "warnings": warnings + outcome.facts["warnings"],
        }
        if facts["metal_pixels"] and method == "auto":
            facts["beside"] = opened.beside(number)
        if opened.cone:
            announce("writing")
        names = ("image", "metal", "uncertainty", *["uncorrected"] * (method != "fbp"))
        arrays = {name: getattr(outcome, name) for name in names}
        self._ledger.put(opened.keys[number], facts, **{k: v for k, v in arrays.items() if v is not None})
        if opened.cone:
            self._ledger.checkpoints(opened.keys[number], self._listener.tell).clear()

    def _try_out(self) -> tuple[Stack | None, dict[int, tuple[Subject, list[str]]]]:
        """A lone stack, and a slice of it. If none of a few slices can be read, the fault is the whole input's."""
        if not self._contents.single:
            self._check_not_views()
            return None, {}
        stack, errors = self._open(self._contents.items[0]), []
        for number in sorted({step * (len(stack) - 1) // (_SLICES_TRIED - 1) for step in range(_SLICES_TRIED)}):
            try:
                return stack, {number: stack.read(number)}
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _open(self, item: Item) -> Stack:
        stack = open_item(item, self._reader, [self._recipe], self._budget, in_slabs=True)
        flags = {"--binning": self._reader.binning, "--export": set(self._exports) - {folders.SEG}}
        if folders.SEG in self._exports and not stack.frame_of_reference:
            raise InputError(f"{item.path}: is no DICOM series with a frame of reference; leave --export seg out")
        if work.volume_grid(stack) is None and (flag := next(filter(flags.get, flags), None)):
            raise InputError(f"{item.path}: is not a cone beam's projections; leave {flag} out")
        return stack

    def _check_not_views(self) -> None:
        """A folder of views without a scanner gets one error, and not one for each file."""
        if self._reader.describes_scanner:
            return
        items = self._contents.items
        for item in (items[number] for number in spread(len(items), _SLICES_TRIED)):
            with contextlib.suppress(InputError):
                if format_of(item.path).view:
                    open_item(item, self._reader, [self._recipe], self._budget, in_slabs=True)
                return
        check_not_views(self._source, [item.path for item in items])

    def _key(self, files: Iterable[Path], what: object) -> str:
        """In the ledger. An archive is unpacked to a new folder each time, so it stands for its files."""
        if (archive := self._contents.archive) is None:
            return fingerprint(files, what)
        return fingerprint(
            [archive.path], [archive.reworded(str(path)).removeprefix(str(archive.path)) for path in files], what
        )

    def _keys(self, item: Item, stack: Stack) -> list[str]:
        """A slice depends on its file. In a volume it depends on the header and on the data files alike."""
        more = self._key(item.files, "files") if item.exports and len(item.files) > 1 else None
        if work.volume_grid(stack) is not None:  # its geometry may be in files of its own
            more = self._key(item.files, stack.tables)
        origins = map(stack.origin, range(len(stack)))
        return [self._key([path], (place, more) if more else place) for path, place in origins]

    def _reworded(self, message: str) -> str:
        return self._contents.archive.reworded(message) if self._contents.archive else message

    def _tasks(self) -> Iterator[tuple[tuple[_Open, int, list[str]], Subject]]:
        left = []
        for item in self._contents.items:
            if (
                self._ledger.has(self._key(item.files, self._finished))
                and (self._folder / item.place / RECORD).exists()
            ):
                self._done, self.finished = self._done + 1, self.finished + 1
                self._destination.spare(item.place)
            else:
                left.append(item)
        for item in left:
            try:
                stack = self._first or self._open(item)
            except InputError as error:
                self._done += 1
                self._fail(str(error))
                continue
            keys = self._keys(item, stack)
            opened = _Open(item, stack, keys, len(stack), self._started if self._first else time.perf_counter())
            self._total += len(stack) - 1
            for number, key in enumerate(keys):  # a slice with metal depends on its neighbours too
                now = opened.beside(number)
                if self._ledger.has(key) and self._ledger.facts(key).get("beside", now) != now:
                    self._ledger.drop(key)
            if earlier := sum(map(self._ledger.has, keys)):
                done = "the volume is done" if opened.cone else f"{earlier} of {len(keys)} slices are done"
                self._listener.tell(f"resuming: {done}")
            for number, key in enumerate(keys):
                try:
                    if not self._ledger.has(key):
                        yield self._task(opened, number)
                        continue
                except InputError as error:
                    self._fail(str(error))
                self._advance(opened)

    def _task(self, opened: _Open, number: int) -> tuple[tuple[_Open, int, list[str]], Subject]:
        subject, notes = self._sample.pop(number) if number in self._sample else opened.stack.read(number)
        if opened.cone or self.one_slice:
            opened.truth_hu = getattr(subject, "truth_hu", None)
        if opened.cone:
            announce("reconstructing")
        return (opened, number, notes), subject

    def _outcomes(self, mapper: Mapper | None) -> Outcomes:
        """The workers share the slabs of one large scan at a time."""
        for large, tasks in itertools.groupby(self._tasks(), lambda task: _is_large(task[1])):
            if not large:
                yield from (mapper or self._here)(tasks, self._recipe)
                continue
            for ticket, scan in tasks:
                assert isinstance(scan, ScanInContext)
                run = SlabRun(scan, self._ledger, ticket[0].keys[0], self._listener.tell)
                try:
                    outcome: Outcome | Exception = run.solve(
                        self._local, self._recipe, mapper, self._listener.iteration
                    )
                except Exception as error:  # as in _solve
                    if self.one_slice or isinstance(error, OSError):
                        raise
                    outcome = error
                del run, scan  # and with them the files of its views
                yield ticket, outcome

    def _here(self, tasks: Iterable[tuple[Any, Subject]], recipe: Recipe) -> Outcomes:
        threads = not self.one_slice and self._on_cpu
        return side_by_side(lambda ticket, subject: self._solve(ticket[0], subject, recipe), tasks, threads=threads)

    def _solve(self, opened: _Open, subject: Subject, recipe: Recipe) -> Outcome | Exception:
        try:
            if not (opened.cone or self.one_slice):
                return work.solve(subject, recipe)
            store, opened.logged = self._ledger.checkpoints(opened.keys[0], self._listener.tell), True
            recipe = dataclasses.replace(recipe, in_place=opened.cone)  # a sinogram may be part of a reader's cache
            with keeping(store) if opened.cone else contextlib.nullcontext():
                folder = self._folder / opened.item.place
                return watched(subject, recipe, opened.stack, folder, self._listener.iteration)
        except Exception as error:  # whatever it is, the other slices are still wanted
            if self.one_slice or isinstance(error, OSError):  # a full disk would fail them too
                raise
            return error

    def _advance(self, opened: _Open) -> None:
        opened.waiting, self._done = opened.waiting - 1, self._done + 1
        if not self.one_slice:
            self._listener.count(self._done, self._total)
        present = [] if opened.waiting else list(map(self._ledger.has, opened.keys))
        if not any(present):
            return
        folder, ledger = self._folder / opened.item.place, self._ledger
        try:
            record, unwritten = results.write_results(
                folder,
                opened.stack,
                self._recipe,
                ledger,
                opened.keys,
                opened.started,
                opened.truth_hu,
                logged=opened.logged,
                in_folder=not self._contents.single,
                make_room=self._destination.clear,
                exports=self._exports,
            )
        except OSError as error:
            self._unwritten = True
            self._fail(f"{folder}: the results cannot be written ({folders.cause_of(error)})")
            return
        self.record, self.finished = record, self.finished + 1
        for message in unwritten:
            self._fail(message)
        for kind in ("note", "warning"):
            for message in record[f"{kind}s"]:
                self._listener.tell(f"{kind}: {'' if self._contents.single else f'{opened.item.place}: '}{message}")
        # A damaged file may turn out to be one more slice of it.
        if all(present) and not unwritten and not self._contents.damaged:
            ledger.put(self._key(opened.item.files, self._finished), {})
            for key in opened.keys:
                ledger.drop(key)
            if opened.cone:
                ledger.drop_parts(opened.keys[0])

    def _fail(self, message: str) -> None:
        self.failures.append(self._reworded(message))
        self._listener.tell(f"error: {self.failures[-1]}")

    def _conclude(self) -> None:
        if not self.finished and not self._unwritten:
            raise InputError(f"nothing could be reconstructed; the first failure was {self.failures[0]}")
        if self.finished:
            self._destination.clear()
        if self.failures:
            with atomic(self._folder / FAILURES) as temporary:
                temporary.write_text("\n".join(self.failures) + "\n", "utf-8", "backslashreplace")
        if self.finished and not self._contents.single:
            record = {
                "input": "folder",
                "configuration": {"method": self._recipe.settings.model_dump(mode="json")},
                "versions": results.versions(),
                "timings_s": {"total": round(self.seconds, 3)},
                "finished": self.finished,
                "failures": len(self.failures),
                "files": [],
            }
            folders.write_record(self._folder, record)


def _is_large(subject: Subject) -> bool:
    return work.context_of(subject).plan is not None
