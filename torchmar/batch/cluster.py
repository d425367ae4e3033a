"""Working through slices on a Dask cluster. Workers get arrays and return arrays, so they need no shared disk."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

import torchmar
from torchmar.batch.work import Outcome, Recipe, Subject, solve
from torchmar.support.errors import InputError

Ticket = TypeVar("Ticket")
Mapper = Callable[[Iterable[tuple[Any, Subject]], Recipe], Iterator[tuple[Any, Outcome | Exception]]]
_QUEUED_FOR_THREAD, _CONNECT_S = 2, 10


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, tell: Callable[[str], None]) -> Iterator[Mapper]:
    """Start ``workers`` processes on this machine, or join the cluster of a ``scheduler``."""
    try:
        import distributed
    except ImportError:
        raise InputError('--workers and --scheduler need Dask; run: pip install "dask[distributed]"') from None
    with contextlib.ExitStack() as stack:
        target, threads = scheduler, None
        if workers is not None:
            threads = max(torch.get_num_threads() // workers, 1)
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                )
            )
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, ValueError):
            raise InputError(
                f"no Dask scheduler answers at {scheduler}; give the address that `dask scheduler` printed"
            ) from None
        if not client.nthreads():
            tell("the cluster has no workers yet; waiting for one")
            client.wait_for_workers(1)
        _check_versions(client)
        yield functools.partial(_map, client, threads)


def _check_versions(client: Any) -> None:
    for address, found in client.run(lambda: __import__("torchmar").__version__, on_error="return").items():
        if found != torchmar.__version__:
            raise InputError(
                f"the worker at {address} lacks torchmar {torchmar.__version__} ({found}); install it there"
            )


def _map(
    client: Any, threads: int | None, tasks: Iterable[tuple[Ticket, Subject]], recipe: Recipe
) -> Iterator[tuple[Ticket, Outcome | Exception]]:
    """Outcomes as they finish. Only a few slices are under way at once, and Dask redoes those of a lost worker."""
    import distributed

    tickets: dict[Any, Ticket] = {}
    finished = distributed.as_completed(loop=client.loop)

    def collect() -> tuple[Ticket, Outcome | Exception]:
        future = next(finished)
        try:
            return tickets[future], future.result()
        except concurrent.futures.CancelledError:
            raise ConnectionError("the Dask scheduler was lost; run the same command again to go on") from None
        except Exception as error:
            return tickets[future], error
        finally:
            del tickets[future]

    for ticket, subject in tasks:
        with warnings.catch_warnings(action="ignore"):  # Dask finds a task with a sinogram in it large
            future = client.submit(_solve, subject, recipe, threads, pure=False)
        tickets[future] = ticket
        finished.add(future)
        while len(tickets) >= _QUEUED_FOR_THREAD * max(sum(client.nthreads().values()), 1):
            yield collect()
    while tickets:
        yield collect()


def worker_device(name: str, worker: int, gpus: int) -> str:
    """Local workers take the GPUs in turn, unless one was named."""
    return f"cuda:{worker % gpus}" if gpus and name in ("auto", "cuda") else name


def _solve(subject: Subject, recipe: Recipe, threads: int | None) -> Outcome:
    import distributed

    if threads is not None:  # our own workers, which are numbered from 0
        torch.set_num_threads(threads)
        device = worker_device(recipe.device, int(distributed.get_worker().name), torch.cuda.device_count())
        recipe = dataclasses.replace(recipe, device=device)
    return dataclasses.replace(solve(subject, recipe), by_products={})
