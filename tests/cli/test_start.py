import subprocess
import sys

import numpy as np

from tests.helpers import ROOT

SCANNER = """
geometry = {kind = "parallel", views = 32, bins = 32, bin_mm = 1.0}
image = {size = 16, pixel_mm = 1.0}
data = {kind = "water-corrected"}
"""
PROGRAM = """
import atexit, sys
from torchmar.cli import main
atexit.register(lambda: print(*sys.modules))
main()
"""
OF_OTHER_INPUTS = {"pydicom", "h5py", "tifffile", "nibabel", "nrrd", "scipy.io", "scipy.signal", "scipy.spatial"}
OF_OTHER_COMMANDS = {"torchmar.simulation", "jinja2", "distributed"}


def test_a_raw_sinogram_loads_no_library_that_it_does_not_need(tmp_path):
    (scanner := tmp_path / "scanner.toml").write_text(SCANNER, "utf-8")
    disc = 0.04 * np.sqrt(np.maximum(6**2 - (np.arange(32) - 15.5) ** 2, 0))
    np.tile(disc, (32, 1)).astype("<f4").tofile(raw := tmp_path / "disc.raw")
    line = ["reconstruct", raw, "--scanner", scanner, "--method", "fbp", "--device", "cpu", "--out", tmp_path / "out"]
    loaded = set(subprocess.check_output([sys.executable, "-c", PROGRAM, *line], cwd=ROOT, text=True).split())
    assert abs(np.load(tmp_path / "out" / "image.npy")[6:10, 6:10].mean()) < 100
    assert "torch" in loaded
    assert not loaded & (OF_OTHER_INPUTS | OF_OTHER_COMMANDS)
