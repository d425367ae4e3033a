"""Working through slices on a Dask cluster. Workers get arrays and return arrays, so they need no shared disk."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import queue
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import torch

import torchmar
from torchmar.pipeline.recipe import Recipe
from torchmar.runs.work import Outcome, Task, solve
from torchmar.support.errors import InputError

Ticket = TypeVar("Ticket")
Outcomes = Generator[tuple[Any, Outcome | Exception], None, None]
Mapper = Callable[[Iterable[tuple[Any, Task]], Recipe], Outcomes]
_QUEUED_FOR_THREAD = 2
_CONNECT_S, _POLL_S, _SILENT_S, _CLOSE_S = 10, 1, 25, 3


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, tell: Callable[[str], None]) -> Iterator[Mapper]:
    """Start ``workers`` processes on this machine, or join the cluster of a ``scheduler``."""
    try:
        import distributed
    except ImportError:
        raise InputError('--workers and --scheduler need Dask; run: pip install "dask[distributed]"') from None
    with contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()  # Dask, Tornado and asyncio each log a traceback when a connection breaks
        target: Any = scheduler
        threads = None
        if workers is not None:
            threads = max(torch.get_num_threads() // workers, 1)
            target = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                memory_limit=None,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
            stack.callback(_close, target)
        try:
            client = distributed.Client(target, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"no Dask scheduler answers at {scheduler}; give the address that `dask scheduler` printed"
            ) from None
        stack.callback(_close, client, _CLOSE_S)
        if not _threads(client):
            tell("the cluster has no workers yet; waiting for one")
            while not _threads(client):
                time.sleep(_POLL_S)
        _check_versions(client)
        yield functools.partial(_map, client, threads)


def _close(what: Any, *timeout_s: float) -> None:
    """By now the results are safe, or the cause of their loss is on its way to the user."""
    with contextlib.suppress(Exception, asyncio.CancelledError), warnings.catch_warnings(action="ignore"):
        what.close(*timeout_s)


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    """Around each call to the scheduler. Dask has many exceptions for its loss, and goes on queueing after it."""
    try:
        if client.status != "running":
            raise ConnectionError
        yield
    except (Exception, asyncio.CancelledError) as error:
        if client.status == "running" and isinstance(error, MemoryError | TypeError | AttributeError):
            raise
        raise ConnectionError(
            "the Dask scheduler was lost; finished slices are kept, so repeat the command with the same --out to go on"
        ) from None


def _threads(client: Any) -> int:
    with _reaching(client):
        return sum(client.nthreads(callback_timeout=_SILENT_S).values())


def _check_versions(client: Any) -> None:
    with _reaching(client):
        versions = client.run(lambda: __import__("torchmar").__version__, on_error="return")
    for address, found in versions.items():
        if found != torchmar.__version__:
            raise InputError(
                f"the worker at {address} lacks torchmar {torchmar.__version__} ({found}); install it there"
            )


def _map(client: Any, threads: int | None, tasks: Iterable[tuple[Ticket, Task]], recipe: Recipe) -> Outcomes:
    """Outcomes as they finish. Only a few slices are under way at once, and Dask redoes those of a lost worker."""
    tickets: dict[Any, Ticket] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def collect() -> tuple[Ticket, Outcome | Exception]:
        future = None
        while True:
            with _reaching(client), contextlib.suppress(queue.Empty, TimeoutError):
                future = future or finished.get(timeout=_POLL_S)
                error = future.exception(_SILENT_S)
                if future.cancelled():
                    raise ConnectionError
                outcome = future.result(_SILENT_S) if error is None else error
                return tickets.pop(future), outcome
            _threads(client)  # a scheduler that hangs, or shuts down in good order, cancels nothing

    for ticket, subject in tasks:
        with _reaching(client), warnings.catch_warnings(action="ignore"):  # Dask finds a task with a sinogram large
            future = client.submit(_solve, subject, recipe, threads, pure=False)
            future.add_done_callback(finished.put)
        tickets[future] = ticket
        while len(tickets) >= _QUEUED_FOR_THREAD * max(_threads(client), 1):
            yield collect()
    while tickets:
        yield collect()


def worker_device(name: str, worker: int, gpus: int) -> str:
    """Local workers take the GPUs in turn, unless one was named."""
    return f"{name}:{worker % gpus}" if gpus and name in ("auto", "cuda") else name


def _solve(subject: Task, recipe: Recipe, threads: int | None) -> Outcome:
    import distributed

    if threads is not None:  # our own workers, which are numbered from 0
        torch.set_num_threads(threads)
        device = worker_device(recipe.device, int(distributed.get_worker().name), torch.cuda.device_count())
        recipe = dataclasses.replace(recipe, device=device)
    return dataclasses.replace(solve(subject, recipe), by_products={})
