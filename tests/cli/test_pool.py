import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import torchmar
from tests.helpers import small_scanner
from torchmar.cli import main
from torchmar.io.stacks import Slice
from torchmar.runs import pool
from torchmar.support.threads import usable_threads

SLICE = Slice(np.zeros((16, 16), np.float32), 1.0)


@pytest.mark.usefixtures("four_threads")
def test_slices_run_together_come_in_order_and_are_not_read_far_ahead():
    together, read = threading.Barrier(4, timeout=60), []

    def solve(ticket, _):
        together.wait()
        return -ticket

    tasks = ((read.append(number) or number, SLICE) for number in range(20))
    for number, found in enumerate(pool.side_by_side(solve, tasks, threads=True)):
        assert found == (number, -number)
        assert len(read) <= number + 8
    assert number == 19


@pytest.mark.usefixtures("four_threads")
def test_slices_that_would_not_fit_together_run_one_by_one(monkeypatch):
    monkeypatch.setattr(pool, "free_bytes", lambda: 1e6)
    found = pool.side_by_side(lambda *_: threading.current_thread(), [(0, SLICE), (1, SLICE)], threads=True)
    assert [thread for _, thread in found] == [threading.current_thread()] * 2


@pytest.mark.usefixtures("four_threads")
def test_an_interruption_stops_the_slices_under_way():
    started, ends = threading.Event(), []

    def solve(*_):
        started.set()
        try:
            for _ in range(6000):
                usable_threads()
                threading.Event().wait(0.01)
        except CancelledError:
            ends.append("cancelled")

    def tasks():
        yield 0, SLICE
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(pool.side_by_side(solve, tasks(), threads=True))
    assert ends == ["cancelled"]


def test_a_stack_gives_what_its_slices_give_alone(tmp_path, monkeypatch):
    scans = [torchmar.simulate("pelvis", small_scanner(), metal=metal) for metal in ("titanium", "steel", "gold")]
    torchmar.save_scan(torchmar.Scan(np.stack([scan.sinogram for scan in scans]), scans[0].scanner), tmp_path / "a.npz")
    monkeypatch.setattr(pool, "most_threads", lambda: 3)
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", str(tmp_path / "a.npz"), "--iterations=5", "--device=cpu", f"--out={tmp_path / 'out'}"])
    for image, scan in zip(np.load(tmp_path / "out/image.npy"), scans, strict=True):
        np.testing.assert_allclose(image, torchmar.reconstruct(scan, iterations=5), atol=0.01)
