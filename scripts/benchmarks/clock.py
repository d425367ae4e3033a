"""Timing calls and processes."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Name = TypeVar("Name")


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def in_turns(trials: Mapping[Name, Callable[[], ArrayLike]], rounds: int) -> dict[Name, np.ndarray]:
    """The median of each trial's figures. They take turns, so that all meet the same drift in the machine's speed."""
    figures = [[trial() for trial in trials.values()] for _ in range(rounds)]
    return {name: np.median(np.array(own), axis=0) for name, *own in zip(trials, *figures, strict=True)}


def alone(*arguments: object) -> tuple[float, float, str]:
    """Seconds, peak GB and output of Python with these arguments. A small process starts it, to inherit no peak."""
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command, started = [sys.executable, "-c", starter, sys.executable, *map(str, arguments)], time.perf_counter()
    *output, peak = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return (
        time.perf_counter() - started,
        int(peak) * (1e-9 if sys.platform == "darwin" else 1.024e-6),
        "\n".join(output),
    )


@contextlib.contextmanager
def busy(processes: int) -> Iterator[None]:
    """So many other processes compute all the while."""
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(processes)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()
