"""How many cores this process can have to itself just now. Only Linux tells, so elsewhere there is no limit."""

import contextlib
import ctypes
import math
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchmar.support.memory import control_groups

_WINDOW_S = 0.2  # 20 ticks of the kernel's clock, so a core's load is known to 5 %
_HELD_UP = 0.1  # of the time: threads that wait longer for a core are sharing it


class _Clocks(NamedTuple):
    """In seconds, each from an arbitrary start."""

    now: float
    others: float  # that other processes have run on the cores that we may use
    waited: float  # that our threads were ready to run, and had no core


class FreeCores:
    """Call it for a whole number of at least 1, or for infinity.

    The cores that others leave are ``allowed - load``, where the load is their time on the allowed cores since the last
    look, over the time that has passed. The count rises to that at once. It falls towards it only while our threads are
    kept waiting, so work that gives way to ours costs no thread. It is never above a container's quota.
    """

    def __init__(self, root: Path = Path("/")) -> None:
        self._root, self._lock = root, threading.Lock()
        self._quota = min(_quotas(root), default=math.inf)
        self._openmp_cores = set(_openmp_cores())
        self._free, self._clocks = self._look()

    def __call__(self) -> float:
        if time.monotonic() - self._clocks.now >= _WINDOW_S and self._lock.acquire(blocking=False):
            try:
                self._update()
            finally:
                self._lock.release()
        cores = min(self._free, self._quota)
        return cores if cores == math.inf else max(math.floor(cores + 0.5), 1)

    def _update(self) -> None:
        before, (allowed, self._clocks) = self._clocks, self._look()
        passed, others, waited = (now - then for now, then in zip(self._clocks, before, strict=True))
        fewest = self._free - max(waited / passed, 1) if waited > _HELD_UP * passed else self._free
        self._free = min(max(allowed - others / passed, fewest), allowed)

    def _look(self) -> tuple[float, _Clocks]:
        """The number of allowed cores, and the clocks."""
        now, waited_ns = time.monotonic(), 0
        with contextlib.suppress(AttributeError, OSError, ValueError, IndexError):
            numbers = self._openmp_cores or os.sched_getaffinity(0)  # type: ignore[attr-defined,unused-ignore]
            allowed = {f"cpu{number}" for number in numbers}
            rows = (line.split(maxsplit=4) for line in (self._root / "proc/stat").read_text().splitlines())
            ticks = sum(sum(map(int, row[1:4])) for row in rows if row[0] in allowed)  # user, nice and system
            for thread in (self._root / "proc/self/task").iterdir():
                with contextlib.suppress(OSError):  # it has just ended
                    waited_ns += int((thread / "schedstat").read_text().split()[1])
            return len(allowed), _Clocks(now, ticks / os.sysconf("SC_CLK_TCK") - time.process_time(), waited_ns / 1e9)
        return math.inf, _Clocks(now, 0, 0)


def unbind_thread() -> None:
    """A new thread inherits the one core to which OpenMP may have bound its parent. This gives it all of them."""
    if cores := set(_openmp_cores()):
        with contextlib.suppress(AttributeError, OSError):
            os.sched_setaffinity(0, cores)  # type: ignore[attr-defined,unused-ignore]


def _openmp_cores() -> Iterator[int]:
    """The cores of all OpenMP's threads, if it binds them. The calling thread's affinity is then just one of these."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # no OpenMP is loaded
        openmp = ctypes.CDLL(None)
        for place in range(openmp.omp_get_num_places() if openmp.omp_get_proc_bind() else 0):
            numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
            openmp.omp_get_place_proc_ids(place, numbers)
            yield from numbers


def _quotas(root: Path) -> Iterator[float]:
    """In cores: that of this process's control group, and of each one above it, in versions 2 and 1."""
    for controller, files in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        for folder in control_groups(root, controller):
            with contextlib.suppress(OSError, ValueError):  # no quota is written "max", or -1
                quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                if quota > 0:
                    yield quota / period
