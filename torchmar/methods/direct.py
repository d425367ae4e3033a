"""The methods that end in filtered backprojection: ``fbp``, ``li`` and ``nmar``."""

from torch import Tensor

from torchmar.methods.base import Method, Parts, Result
from torchmar.methods.steps import Completion
from torchmar.physics.calibration import Measurement
from torchmar.projection import FBP
from torchmar.solvers import Callback


class FBPMethod(Method):
    """Water correction and FBP. It leaves the streaks."""

    needs_whole_body = False

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.fbp = FBP(parts.projector, window=parts.settings.window)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        return Result(image := self.fbp(data.corrected), uncorrected=image)


class LIMethod(Method):
    """Algorithm 2: interpolate across the trace."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.steps = Completion(parts)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        image = self.steps.fbp(self.steps.li(data.corrected, found.trace))
        return Result(self.steps.put_back(image, found), found.metal, found.trace, uncorrected=found.uncorrected)


class NMARMethod(LIMethod):
    """Algorithm 3: interpolate across the trace, relative to a prior of air, soft tissue and bone."""

    takes_prior = True

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        prior = self.steps.prior(data.corrected, found) if prior is None else prior
        image = self.steps.put_back(self.steps.by_nmar(data.corrected, found, prior), found)
        return Result(image, found.metal, found.trace, prior, uncorrected=found.uncorrected)
