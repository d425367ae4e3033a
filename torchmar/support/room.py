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
    own: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError):
        own = dict(line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines())
    for controller, limit, used, cached in _GROUPS:
        group = Path(own.get(controller, "").lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controller / each for each in (group, *group.parents)):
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
