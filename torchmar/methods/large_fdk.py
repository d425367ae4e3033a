"""FDK in little memory. Of a body that is wider than the detector, it never holds all the extrapolated views."""

from torchmar.methods.base import Method, Result
from torchmar.physics.calibration import Measurement
from torchmar.preprocess.truncation import Extrapolation, wide_detector
from torchmar.projection import Projector
from torchmar.projection.fdk import FDK


def fdk(method: Method, data: Measurement) -> Result:
    """What the method ``fbp`` makes of one cone scan. Each view is extrapolated just before it is filtered."""
    projector, corrected, water = method.projector, data.corrected, method.calibration.water_per_cm
    wide, bins = wide_detector(projector.geometry, corrected, water)
    if wide is projector.geometry:
        return method.solve(data, None, None)
    extrapolation = Extrapolation(corrected, wide, bins, water, projector.backend)
    formula = FDK(Projector(wide, projector.grid, backend=projector.backend), method.settings.window)
    return Result(formula.to(corrected.device)(corrected, range(wide.views), extrapolation))
