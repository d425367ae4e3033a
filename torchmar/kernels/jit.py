"""Numba kernels that are cached on disk, run on the usable threads, and survive threads and ``fork``."""

import threading
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

from torchmar.support.cores import unbind_thread
from torchmar.support.threads import most_threads, usable_threads

_LEAST_SHARED = 1 << 20
_POOL = threading.local()  # as Numba's own count of threads is
_ONE_AT_A_TIME = threading.Lock()  # Numba's fallback thread pool aborts when two threads enter it


def _compile(function: Any, *, parallel: bool, **options: Any) -> Any:
    # Numba's cache tells functions apart by name, not by options, so each flavour gets a name of its own.
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_{'parallel' if parallel else 'serial'}"
    options = {"nogil": True, "error_model": "numpy", **options}
    if parallel:  # only the explicit prange loops: turning each array expression into one triples the compile time
        options["parallel"] = dict.fromkeys(("comprehension", "reduction", "setitem", "numpy", "stencil"), False)
    try:
        return numba.njit(twin, cache=True, **options)
    except RuntimeError:  # no writable folder for the cache, neither beside the source nor in the user's home
        return numba.njit(twin, **options)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that kernels call. It cannot allocate arrays, and in return counts no references."""
    return _compile(function, parallel=False, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, **options)


def inlined_helper(function: Callable[..., Any]) -> Any:
    """A :func:`helper` that is copied into each call, so that constant arguments unroll its loops."""
    return helper(function, forceinline=True)


def summing_helper(function: Callable[..., Any]) -> Any:
    """A :func:`helper` whose sums may be regrouped, which lets them vectorise."""
    return helper(function, fastmath={"reassoc"})


def routine(function: Callable[..., Any]) -> Any:
    """Compile a serial function that may allocate, and that Python may call."""
    return _compile(function, parallel=False, no_cfunc_wrapper=True)


def task(function: Callable[..., None]) -> Any:
    """Compile a :func:`helper` that Python may call, for :func:`share_out`."""
    return _compile(function, parallel=False, _nrt=False, no_cfunc_wrapper=True)


def thread_count(samples: int) -> int:
    """The usable threads, or one for too few ``samples`` to repay starting them."""
    return usable_threads() if samples >= _LEAST_SHARED else 1


def share_out(work: Callable[[int], None], parts: range, threads: int) -> None:
    """Run ``work`` on each part, in Python's threads. A large :func:`kernel` would take seconds more to compile."""
    if min(threads, len(parts)) == 1:
        for part in parts:
            work(part)
        return
    with ThreadPoolExecutor(threads, initializer=unbind_thread) as pool:
        list(pool.map(work, parts))


def kernel(function: Callable[..., None], least: int = 0) -> Callable[..., None]:
    """Compile a function whose ``prange`` loops run on the usable threads.

    On Linux those are torch's own, because Numba's calls to OpenMP reach the library that torch has loaded. The
    function is compiled without threads where torch has only one, or its first array has fewer than ``least`` elements.
    A busy machine is no reason to compile it a second time.
    """
    serial, parallel = _compile(function, parallel=False), _compile(function, parallel=True)

    def run(*arguments: Any) -> None:
        threads = usable_threads()
        if most_threads() == 1 or arguments[0].size < least:
            serial(*arguments)
        elif _set_numba_threads(threads) != "workqueue":
            parallel(*arguments)
        elif threads == 1:
            serial(*arguments)
        else:
            with _ONE_AT_A_TIME:
                parallel(*arguments)

    return run


def _set_numba_threads(threads: int) -> str:
    """It returns the name of Numba's threading layer."""
    if getattr(_POOL, "threads", 0) != threads:
        before = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        _POOL.threads = threads
        if torch.get_num_threads() != before:  # starting Numba's pool resets the count of a shared OpenMP
            torch.set_num_threads(before)
    return numba.threading_layer()


def light_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A :func:`kernel` with little work for each element. Threads would not repay their longer compiling on few."""
    return kernel(function, least=1 << 17)
