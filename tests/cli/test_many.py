import contextlib
import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import torchmar
from tests.dicom import centres, ct, pelvis, save, water
from tests.helpers import ROOT
from torchmar.runs import cluster, work
from torchmar.runs.ledger import Ledger


@pytest.fixture
def stack(run, hips):
    """A scan file with six different slices."""
    scan = torchmar.Scan(np.stack([np.roll(hips.sinogram, 7 * turn, 0) for turn in range(6)]), hips.scanner)
    torchmar.save_scan(scan, "stack.npz")
    return scan


@pytest.fixture
def solved(monkeypatch):
    """Counts the slices that are worked on, and interrupts the run once ``limit`` are done."""

    def counting(*arguments):
        if counting.count == counting.limit:
            raise KeyboardInterrupt
        counting.count += 1
        return solve(*arguments)

    solve, counting.count, counting.limit = work.solve, 0, None
    monkeypatch.setattr(work, "solve", counting)
    return counting


def test_an_interrupted_run_resumes_and_only_with_the_same_settings(run, stack, solved):
    solved.limit = 4
    assert run("reconstruct stack.npz --method fbp --out out")[0] == 130
    assert [path.name for path in Path("out").iterdir()] == [".unfinished"]
    solved.limit = None
    status, _, said = run("reconstruct stack.npz --method li --out out")
    assert (status, "unfinished run" in said) == (2, True)
    status, _, said = run("reconstruct stack.npz --method fbp --out out")
    assert (status, solved.count, "resuming: 4 of 6" in said) == (0, 6, True)
    np.testing.assert_allclose(np.load("out/image.npy"), torchmar.reconstruct(stack, method="fbp"), atol=0.05)
    assert not Path("out/.unfinished").exists()
    assert run("reconstruct stack.npz --method fbp --out out")[0] == 2


def test_two_runs_do_not_share_a_folder(run, stack):
    Path("out").mkdir()
    ledger = Ledger(Path("out"), "another")
    status, _, said = run("reconstruct stack.npz --method fbp --out out --overwrite")
    ledger.close(keep=False)
    assert (status, "another run is writing" in said) == (2, True)


def test_a_bad_file_in_a_data_set_is_reported_and_alone_is_tried_again(run, hips, solved):
    Path("set/b").mkdir(parents=True)
    for name in ("a", "b/a", "c"):
        torchmar.save_scan(hips, f"set/{name}.npz")
    Path("set/b/a.npz").write_bytes(Path("set/a.npz").read_bytes()[:999])
    status, _, said = run("reconstruct set --method fbp --out set/out")
    assert (status, "a.npz: is truncated" in said) == (1, True)
    assert "a.npz: is truncated" in Path("set/out/failures.txt").read_text()
    torchmar.save_scan(hips, "set/b/a.npz")
    assert (run("reconstruct set --method fbp --out set/out")[0], solved.count) == (0, 3)
    for name in ("a", "b/a", "c"):
        np.testing.assert_array_equal(np.load(f"set/out/{name}/image.npy"), torchmar.reconstruct(hips, method="fbp"))
    assert json.loads(Path("set/out/run.json").read_text())["finished"] == 3
    assert not Path("set/out/failures.txt").exists()


@pytest.mark.parametrize(("length", "slices"), [(5000, 3), (400, 2)], ids=["in-the-pixels", "in-the-header"])
def test_a_bad_slice_does_not_stop_its_series(run, length, slices):
    paths = [save(ct(pelvis("none")[0] + z, z), Path(f"in/{z}")) for z in range(3)]
    whole = paths[0].read_bytes()
    paths[0].write_bytes(whole[:length])
    assert run("reconstruct in --out out")[0] == 1
    assert np.isnan(np.load("out/image.npy")).all((1, 2)).tolist() == [True, False, False][-slices:]
    assert len(list(Path("out/dicom").iterdir())) == 2
    paths[0].write_bytes(whole)
    assert run("reconstruct in --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), [pelvis("none")[0] + z for z in range(3)])


def test_memory_does_not_grow_with_the_slices(run):
    hu, peaks = np.full((512, 512), -1000.0), []
    for count in (3, 3, 13):  # the first run loads the modules; of two, the one shown is still in memory
        save(ct(np.stack([hu] * count), range(count)), Path("in"))
        tracemalloc.start()
        assert run("reconstruct in --out out --overwrite")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2 * hu.size * 4


def test_local_workers_take_the_gpus_in_turn():
    assert [cluster.worker_device("auto", worker, 2) for worker in range(3)] == ["auto:0", "auto:1", "auto:0"]
    assert cluster.worker_device("cuda", 3, 2) == "cuda:1"
    assert (cluster.worker_device("auto", 1, 0), cluster.worker_device("cpu", 1, 2)) == ("auto", "cpu")


def test_without_dask_the_error_says_how_to_get_it(run, stack, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, said = run("reconstruct stack.npz --method fbp --workers 2 --out out")
    assert (status, 'pip install "dask[distributed]"' in said, Path("out").exists()) == (2, True, False)


def test_a_local_worker_gives_the_serial_result(run, stack):
    pytest.importorskip("distributed")
    assert run("reconstruct stack.npz --method fbp --out serial")[0] == 0
    assert run("reconstruct stack.npz --method fbp --workers 1 --out shared")[0] == 0
    np.testing.assert_array_equal(np.load("shared/image.npy"), np.load("serial/image.npy"))


@contextlib.contextmanager
def dask(*arguments):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    process = subprocess.Popen(
        [*command, "--dashboard-address", "127.0.0.1:0"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_a_real_cluster_that_loses_a_worker_gives_the_serial_result(run, stack, monkeypatch):
    distributed = pytest.importorskip("distributed")
    assert run("reconstruct stack.npz --method nmar --out serial")[0] == 0
    worker = "worker", "--scheduler-file", "cluster.json", "--nthreads", "1", "--no-nanny", "--local-directory", "."
    with (
        dask("scheduler", "--port", "0", "--scheduler-file", "cluster.json"),
        dask(*worker) as doomed,
        dask(*worker),
        distributed.Client(scheduler_file="cluster.json", timeout=60, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        put = Ledger.put

        def put_and_kill(*arguments, **arrays):
            doomed.kill()  # once the first slice is back, while others are under way on both workers
            put(*arguments, **arrays)

        monkeypatch.setattr(Ledger, "put", put_and_kill)
        assert run(f"reconstruct stack.npz --method nmar --scheduler {client.scheduler.address} --out shared")[0] == 0
        assert doomed.wait(10) != 0
    np.testing.assert_array_equal(np.load("shared/image.npy"), np.load("serial/image.npy"))


@pytest.mark.parametrize("call", ["nthreads", "run", "submit", "result", "close"])
def test_a_lost_scheduler_is_one_message_and_the_run_resumes(run, monkeypatch, call):
    def losing(*arguments, **options):
        after = {"submit": ".unfinished/*.npz", "close": "run.json"}.get(call)
        if after is None or any(Path("out").glob(after)):
            local.close()
        return original(*arguments, **options)

    distributed = pytest.importorskip("distributed")
    for z in range(4):
        save(ct(water(z), z), Path(f"in/{z}"))
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.3)
    monkeypatch.setattr(cluster, "_SILENT_S", 20 if call == "close" else 0.3)
    monkeypatch.setattr(cluster, "_POLL_S", 0.05)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as local:
        owner = distributed.Future if call == "result" else distributed.Client
        original = getattr(owner, call)
        with monkeypatch.context() as patch:
            patch.setattr(owner, call, losing)
            status, _, said = run(f"reconstruct in --method fbp --scheduler {local.scheduler_address} --out out")
    if call != "close":  # by then all is written
        assert (status, said.count("error:"), "scheduler was lost" in said, "Traceback" in said) == (1, 1, True, False)
        status, _, said = run("reconstruct in --method fbp --out out")
        assert call != "submit" or "resuming" in said
    assert (status, centres()) == (0, [0, 1, 2, 3])
