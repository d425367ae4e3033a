"""Compiling ``auto``'s kernels in a second process, while the demo is busy with its scan. Numba uses only one core."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from torchmar.support.cores import FreeCores

_SIDE = 512  # large enough for each kernel to take its form with threads


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """The other process leaves the kernels in Numba's cache. Nothing waits for it, so it may fail or be late."""
    with contextlib.ExitStack() as stack:
        if FreeCores()() > 1:
            with contextlib.suppress(OSError):
                command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
                other = stack.enter_context(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
                stack.callback(other.kill)
        yield


def _use_kernels() -> None:
    """In the order of their need."""
    import torch

    from torchmar.geometry import ImageGrid, ParallelBeam
    from torchmar.kernels.smoothing import smooth_weighted
    from torchmar.projection import FBP, Projector
    from torchmar.solvers import TotalVariation
    from torchmar.solvers.shrinkage import shrink

    projector = Projector(ParallelBeam(views=9, bins=32, bin_mm=1), ImageGrid(size=32, pixel_mm=1))
    FBP(projector)(projector(torch.ones(projector.image_shape)))
    ones = torch.ones(1, _SIDE, _SIDE)
    shrink(ones, ones[:, :1, :1])
    smooth_weighted(ones, ones)
    TotalVariation()(ones)


if __name__ == "__main__":
    _use_kernels()
