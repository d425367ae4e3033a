import os
import shutil
import subprocess
import sys

from tests.helpers import ROOT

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
