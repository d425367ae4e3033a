"""FDK of a large scan whose body is wider than the detector, without ever holding all of its continued views."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchmar.completion.truncation import AIR, extend, margins
from torchmar.geometry import ConeBeam
from torchmar.methods.base import Method, Result
from torchmar.methods.field import longest_cut
from torchmar.physics.calibration import Measurement
from torchmar.projection import FBP, Projector
from torchmar.support.filters import pooled

_LARGE = 1 << 23  # readings
_BANDS = 20  # of rows, whose means are continued


def fdk(method: Method, data: Measurement) -> Result:
    """What the method ``fbp`` makes of one cone scan."""
    projector, corrected, water = method.projector, data.corrected, method.calibration.water_per_cm
    beam = projector.geometry
    assert isinstance(beam, ConeBeam)
    longest = longest_cut(beam, corrected) if corrected.numel() > _LARGE else 0
    if not longest or not any(sides := margins(beam, 10 * longest / water)):
        return method.solve_in_field(data, None, None)
    wide, thickness = beam.padded(*sides), math.ceil(beam.rows / _BANDS)
    means = torch.cat([pooled(views, thickness, dims=(-2,)) for views in corrected.split(8)])
    bands = extend(means, wide.resampled((0, means.shape[1]), (0, wide.bins)), sides[0], water, projector.backend)
    fbp = _Continuing(Projector(wide, projector.grid, backend=projector.backend), window=method.settings.window)
    fbp.bands, fbp.thickness, fbp.sides = bands, thickness, sides
    return Result(fbp.to(corrected.device)._fdk(corrected, range(beam.views), 1.0))


class _Continuing(FBP):
    """Continues each row just before it is filtered: as its band goes on, shifted to meet its own last reading."""

    bands: Tensor
    thickness: int
    sides: tuple[int, int]

    def _filter_cone(self, projections: Tensor, chosen: range, scale: float) -> Tensor:
        bands = self.bands[chosen.start : chosen.stop].mT
        guess = interpolate(bands, scale_factor=self.thickness, mode="linear").mT[:, : projections.shape[1]]
        own = pad(projections, self.sides, "replicate")
        edge = pad(guess[..., self.sides[0] : self.sides[0] + projections.shape[2]], self.sides, "replicate")
        share = (guess / edge.clamp_min(AIR)).clamp(0, 1)
        continued = (guess + (own - edge) * share).clamp_min(0)
        continued[..., self.sides[0] : self.sides[0] + projections.shape[2]] = projections
        return super()._filter_cone(continued, chosen, scale)
