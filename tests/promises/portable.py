"""Letting an unfinished run travel. Its files are named by hashes of the input's full path, size and time of change."""

import hashlib
import os
from pathlib import Path
from unittest import mock

RUNS = {"default": "", "configured": "--scanner scanner.toml --config config.toml"}


def command(run):
    return f"reconstruct scan.npz --out {run} {RUNS[run]}".split()


def as_if_never_moved():
    """Give ``scan.npz`` one fixed time, and leave the working folder out of what is hashed. All else still counts."""
    os.utime("scan.npz", (1_700_000_000, 1_700_000_000))
    here, sha256 = repr(f"{Path.cwd().resolve()}{os.sep}")[1:-1].encode(), hashlib.sha256
    return mock.patch("hashlib.sha256", lambda data=b"", **more: sha256(bytes(data).replace(here, b""), **more))
