"""How many threads to compute on: torch's count at most, but only cores that nothing else needs.

A parallel region ends when its slowest thread does, and OpenMP's threads spin while they wait. So one thread that
has to share its core holds up each of the thousands of short regions in a reconstruction, and fewer threads are faster.
"""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import ParamSpec, TypeVar

import torch

from torchmar.support.cores import FreeCores, unbind_thread

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

free_cores: Callable[[], float] = FreeCores()
_IMPORTING_PROCESS = os.getpid()
_ENTERING = threading.Lock()
_own = threading.local()
_sharers: dict[int, int] = {}  # the threads that are within `shares_cores`, each with torch's count from before


def is_forked() -> bool:
    """As a DataLoader's worker is. OpenMP's threads do not survive ``fork``."""
    return os.getpid() != _IMPORTING_PROCESS


def most_threads() -> int:
    """The count that the user gave torch."""
    return 1 if is_forked() else _sharers.get(threading.get_ident()) or torch.get_num_threads()


def sharing_threads() -> int:
    """How many threads are within :func:`shares_cores`, or 1."""
    return max(len(_sharers), 1)


def start_worker(stopped: threading.Event) -> None:
    """For a new thread. Once the event is set, its next kernel raises ``CancelledError``. Ctrl-C would not reach it."""
    unbind_thread()
    _own.stopped = stopped


def usable_threads() -> int:
    """The calling thread's share of the free cores. Within :func:`shares_cores`, torch's count is set to it too."""
    if getattr(_own, "stopped", None) is not None and _own.stopped.is_set():
        raise CancelledError
    threads = most_threads()
    if threads > 1 and not torch.are_deterministic_algorithms_enabled():  # torch's sums depend on the count
        threads = max(int(min(threads, free_cores())) // sharing_threads(), 1)
        if threading.get_ident() in _sharers and torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
    return threads


def shares_cores(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """While ``function`` runs, each kernel that it calls brings torch's count of threads up to date.

    The count is put back afterwards. Threads that are within such functions at the same time divide the cores.
    """

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        if torch.compiler.is_compiling() or is_forked() or (thread := threading.get_ident()) in _sharers:
            return function(*arguments, **keywords)
        with _ENTERING:  # a new thread inherits the count that was set last, which another sharer may have lowered
            _sharers[thread] = max([torch.get_num_threads(), *_sharers.values()])
        try:
            usable_threads()
            return function(*arguments, **keywords)
        finally:
            with _ENTERING:
                if (threads := _sharers.pop(thread)) != torch.get_num_threads():
                    torch.set_num_threads(threads)

    return run
