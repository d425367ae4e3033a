import math
import os
import subprocess
import sys
import types

import pytest

from tests.helpers import ROOT
from torchmar.support import cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells its load")


class Machine:
    """The files of a Linux that allows us 8 of its 9 cores, and its clocks."""

    def __init__(self, root, monkeypatch):
        self.root, self.now, self.own, self.busy, self.waited = root, 0.0, 0.0, 0.0, 0.0
        monkeypatch.setattr(
            cores, "time", types.SimpleNamespace(monotonic=lambda: self.now, process_time=lambda: self.own)
        )
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
        self.second(own=0, others=0)

    def write(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(text)

    def second(self, *, own, others, waited=0.0):
        self.now, self.own, self.waited = self.now + 1, self.own + own, self.waited + waited
        self.busy += (own + others) * os.sysconf("SC_CLK_TCK")
        lines = ["cpu  1 2 3 4", f"cpu0 {self.busy / 2:.0f} 0 0 7 7", f"cpu3 0 {self.busy / 2:.0f} 0 7 7"]
        self.write("proc/stat", "\n".join([*lines, f"cpu8 {1000 * self.now:.0f} 0 0 7", "ctxt 5"]))
        self.write("proc/self/task/1/schedstat", f"5 {self.waited * 1e9:.0f} 3")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def test_the_count_follows_what_others_leave(machine):
    free = cores.FreeCores(machine.root)
    assert free() == 8
    for own, others, waited, expected in [
        (8, 0, 0, 8),  # our own work is no load
        (5.8, 2.2, 2.2, 6),  # three busy processes arrive
        (5.3, 2.7, 0.7, 5),
        (5, 3, 0, 5),
        (1, 3, 0, 5),  # a serial stage
        (5, 0, 0, 8),  # they leave
    ]:
        machine.second(own=own, others=others, waited=waited)
        assert free() == expected


def test_work_that_gives_way_costs_no_thread(machine):
    free = cores.FreeCores(machine.root)
    machine.second(own=1, others=7)
    assert free() == 8


def test_one_core_is_left_under_any_load(machine):
    free = cores.FreeCores(machine.root)
    machine.second(own=0.1, others=7.9, waited=7.9)
    assert free() == 1


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, 8),
        ("0::/", {"cpu.max": "20000 100000\n"}, 1),
        ("0::/pod/box", {"pod/cpu.max": "300000 100000\n", "pod/box/cpu.max": "max 100000\n"}, 3),
        (
            "3:cpu,cpuacct:/box\n2:cpuset:/",
            {"cpu/box/cpu.cfs_quota_us": "200\n", "cpu/box/cpu.cfs_period_us": "50\n"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
    ],
)
def test_a_containers_quota_is_obeyed(machine, groups, files, expected):
    machine.write("proc/self/cgroup", groups)
    for name, text in files.items():
        machine.write(f"sys/fs/cgroup/{name}", text)
    assert cores.FreeCores(machine.root)() == expected


def test_a_system_that_tells_nothing_sets_no_limit(machine, tmp_path):
    free = cores.FreeCores(tmp_path / "empty")
    machine.second(own=1, others=7, waited=1)
    assert free() == math.inf


def test_this_linux_is_understood():
    assert 1 <= cores.FreeCores()() <= len(os.sched_getaffinity(0))


def test_cores_count_though_openmp_has_bound_this_thread_to_one():
    program = "import torch; from torchmar.support.cores import FreeCores; print(FreeCores()._look()[0])"
    bound = os.environ | {"OMP_PROC_BIND": "close"}
    allowed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=bound, text=True)
    assert int(allowed) == len(os.sched_getaffinity(0))
