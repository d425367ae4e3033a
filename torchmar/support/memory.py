"""How much more memory this process may take."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_GROUPS = (  # in versions 2 and 1: the controller, the files of the limit and of the use, and the cache in the use
    ("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def free_bytes(root: Path = Path("/")) -> float:
    """The least of what the machine, the container and ``ulimit -v`` leave. It is infinite if none of them tells."""
    return max(min(_of_machine(root), *_of_groups(root), _of_address_space(root)), 0)


def control_groups(root: Path, controller: str) -> list[Path]:
    """The folder of this process's control group, and of each one above it. In version 2 the controller is ``""``."""
    group = Path()
    with contextlib.suppress(OSError, ValueError):
        for _, names, path in (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()):
            group = Path(path.lstrip("/")) if controller in names.split(",") else group
    return [root / "sys/fs/cgroup" / controller / each for each in (group, *group.parents)]


def _numbers(path: Path) -> dict[str, int]:
    """From lines of a name and a number."""
    with contextlib.suppress(OSError, ValueError):
        rows = [line.split() for line in path.read_text().splitlines()]
        return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
    return {}


def _of_machine(root: Path) -> float:
    if (kilobytes := _numbers(root / "proc/meminfo").get("MemAvailable")) is not None:
        return 1024 * kilobytes
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _of_groups(root: Path) -> Iterator[float]:
    """What this process's control group leaves, and each one above it. Cached files give way."""
    for controller, limit, used, cached in _GROUPS:
        for folder in control_groups(root, controller):
            with contextlib.suppress(OSError, ValueError):  # no limit is written "max"
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                yield left + sum(_numbers(folder / "memory.stat").get(name, 0) for name in cached)


def _of_address_space(root: Path) -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    taken = 1024 * _numbers(root / "proc/self/status").get("VmSize", 0)
    return math.inf if limit == resource.RLIM_INFINITY else limit - taken
