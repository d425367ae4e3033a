"""Several slices at a time in this process, each on a thread with its share of the cores.

Much of the work on one slice is serial, or in parallel regions too short to pay. Side by side, slices keep all cores
busy, and share their tables and kernels.
"""

import collections
import math
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from torchmar.physics.scan import Scan
from torchmar.runs.work import Subject
from torchmar.support.memory import free_bytes
from torchmar.support.threads import most_threads, start_worker

Ticket = TypeVar("Ticket")
Solved = TypeVar("Solved")

_MOST_SLICES = 4  # Python runs one thread at a time, and about a quarter of a slice's time lies outside the kernels
_QUEUED = 2  # slices for each thread, so that none waits while files are read and written
_BYTES_EACH = 600  # for each pixel and each ray, with room to spare: a 512² sinogram peaks at about 330 in `auto`


def side_by_side(
    solve: Callable[[Ticket, Subject], Solved], tasks: Iterable[tuple[Ticket, Subject]], *, threads: bool
) -> Generator[tuple[Ticket, Solved], None, None]:
    """``solve`` for each task, in order. Without ``threads``, and for a cone scan, it runs alone on this thread.

    Closing the iterator stops the slices that are under way, at their next kernel.
    """
    width, free, stopped = min(most_threads(), _MOST_SLICES) if threads else 1, free_bytes(), threading.Event()
    pool = ThreadPoolExecutor(width, initializer=start_worker, initargs=(stopped,))
    pending: collections.deque[tuple[Ticket, Future[Solved]]] = collections.deque()

    def until(left: int) -> Iterator[tuple[Ticket, Solved]]:
        while len(pending) > left or (pending and pending[0][1].done()):
            ticket, future = pending.popleft()
            yield ticket, future.result()

    try:
        for ticket, subject in tasks:
            if width > 1 and width * _peak_bytes(subject) < free:
                pending.append((ticket, pool.submit(solve, ticket, subject)))
                yield from until(_QUEUED * width - 1)
                continue
            yield from until(0)
            solved = solve(ticket, subject)
            del subject  # projections and volumes are large
            yield ticket, solved
            del solved
        yield from until(0)
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


def _peak_bytes(subject: Subject) -> float:
    if not isinstance(subject, Scan):
        return _BYTES_EACH * 2 * subject.hu.size
    pixels = subject.scanner.image.shape
    return _BYTES_EACH * (math.prod(pixels) + subject.sinogram.size) if len(pixels) == 2 else math.inf
