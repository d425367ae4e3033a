import os
import shutil
import subprocess
import sys
from unittest import mock

import numba

import torchmar
from tests.helpers import ROOT, beam
from torchmar.kernels.lanes import CAN_LOOK_UP

PROGRAM = """
import torch, torchmar
from torchmar.cli.progress import saying_when_compiling
with saying_when_compiling(print):
    print(torchmar.__file__, round(float(torchmar.TotalVariation()(torch.eye(2))), 3))
"""


def test_an_install_that_cannot_be_written_says_once_that_it_compiles(tmp_path):
    package = shutil.copytree(ROOT / "torchmar", tmp_path / "torchmar", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in package.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()  # unlike permissions, a file in the way stops root too
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    first, second = (
        subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True).splitlines()
        for _ in range(2)
    )
    assert first[0].startswith("compiling")
    assert first[1:] == second == [f"{package / '__init__.py'} 3.414"]


def test_the_kernels_that_are_compiled_ahead_are_those_that_auto_needs(monkeypatch):
    from torchmar.cli import ahead
    from torchmar.kernels import tridiagonal
    from torchmar.projection.backends.cpu import packets, tiles
    from torchmar.solvers import fused_tv, shrinkage

    kernels = {packets: "_project", tiles: "_backproject"} if CAN_LOOK_UP else {}
    kernels |= {shrinkage: "_ascend", tridiagonal: "_solve", fused_tv: "_sum_rows"}
    for module, name in kernels.items():
        monkeypatch.setattr(module, name, mock.Mock(wraps=getattr(module, name)))

    def types_of_calls(work):
        work()
        found = {}
        for module, name in kernels.items():
            found[name] = {tuple(map(numba.typeof, call.args)) for call in getattr(module, name).call_args_list}
            getattr(module, name).reset_mock()
        return found

    grid, data = torchmar.ImageGrid(size=32, pixel_mm=3), torchmar.DataFormat(kind="counts", kvp=120)
    scan = torchmar.simulate("pelvis", torchmar.Scanner(beam("flat", views=62), grid, data))
    needed = types_of_calls(lambda: torchmar.reconstruct(scan, iterations=1, callback=lambda _: None))
    assert needed == types_of_calls(ahead._use_kernels)
