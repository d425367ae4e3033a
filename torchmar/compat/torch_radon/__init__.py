"""torch-radon's 2-D interface, v1 and v2, on torchmar's kernels and so on any device.

The conventions are torch-radon's, not torchmar's: angles in radians, lengths without a unit, and y pointing down.
Images are ``(..., H, W)`` and sinograms ``(..., angles, det_count)``.

``radon``, ``volumes``, ``solvers`` and ``shearlet`` stand for its modules of those names. ``layouts`` turns its
geometry into ours, and ``ramp`` is its filter.
"""

import sys

from torchmar.compat.torch_radon import radon, shearlet, solvers, volumes
from torchmar.compat.torch_radon.radon import BaseRadon, FanBeam, ParallelBeam, Radon, RadonFanbeam
from torchmar.compat.torch_radon.volumes import Volume2D
from torchmar.support.errors import InputError

__all__ = ["BaseRadon", "FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D", "install"]


def install() -> None:
    """From now on in this process, ``import torch_radon`` gives this package, with its submodules."""
    package = sys.modules[__name__]
    if sys.modules.get("torch_radon") not in (None, package):
        raise InputError("torch-radon itself is already imported; call install() before the first import of it")
    for module in (package, radon, shearlet, solvers, volumes):
        sys.modules[module.__name__.replace(__name__, "torch_radon")] = module
