"""The command where its output has an old code page, or the disk is full."""

import contextlib
import io
import shutil
import sys

import numpy as np
import pytest

import torchmar
from tests.io.cones import toml
from tests.io.projections import SINOGRAMS, scanner
from torchmar.cli import main
from torchmar.io.descriptions.scanners import to_tables


def printed_in(code_page, line):
    stream = io.TextIOWrapper(io.BytesIO(), code_page, write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream), pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, stream.buffer.getvalue().decode(code_page)


@pytest.mark.parametrize("code_page", ["cp1252", "cp437"])
@pytest.mark.parametrize("command", ["", "compare", "demo", "reconstruct", "simulate"])
def test_help_is_printed_in_any_code_page(code_page, command):
    status, text = printed_in(code_page, f"{command} --help")
    assert status == 0
    assert text.startswith("Usage: torchmar")


def test_a_name_that_the_code_page_lacks_is_escaped():
    status, text = printed_in("cp1252", "reconstruct σ.npz")
    assert status == 2
    assert "\\u03c3.npz" in text


@contextlib.contextmanager
def files_of_at_most(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("slices", "size", "name"),
    [(1, 100, "events.out.tfevents."), (2, 2000, ".npz"), (12, 20_000, "image.npy")],
)
def test_a_full_disk_is_one_line_that_names_the_file(run, slices, size, name):
    np.save("scan.npy", np.stack([SINOGRAMS[0]] * slices).squeeze())
    line = f"reconstruct scan.npy --scanner {toml(**to_tables(scanner('water-corrected')))} --method fbp --out"
    assert run(f"{line} compiled")[0] == 0
    with files_of_at_most(size):
        status, _, told = run(f"{line} out")
    assert status == 1
    (error,) = (each for each in told.splitlines() if "File too large" in each)
    assert error.startswith("error: ")
    assert name in error
    assert "Traceback" not in told


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
@pytest.mark.parametrize("name", ["scan.npz", "scan.zip"])
def test_a_full_temporary_folder_is_not_taken_for_a_damaged_input(run, name):
    torchmar.save_scan(torchmar.Scan(SINOGRAMS, scanner("water-corrected")), "scan.npz")
    shutil.copyfile("scan.npz", "scan.zip")
    with files_of_at_most(100):
        told = run(f"reconstruct {name} --method fbp --out out")[2]
    assert told.startswith(f"error: {name}: cannot be unpacked into ")
    assert told.endswith("set TMPDIR\n")
