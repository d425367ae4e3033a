"""The methods that end in filtered backprojection: ``fbp``, ``li`` and ``nmar``."""

from torchmar.completion import Completion, with_metal  # noqa: F401  (commit 79b3152 pickled Completion from here)
from torchmar.methods.base import Method, Problem, Result
from torchmar.projection import FBP


class FBPMethod(Method):
    """Water correction and FBP. It leaves the streaks."""

    reads = ("window",)
    needs_whole_body = False
    peak_copies = (1.2, 1.3)

    def _derive(self) -> None:
        super()._derive()
        self.fbp = FBP(self.projector, window=self.settings.window)

    def solve(self, problem: Problem) -> Result:
        readings = problem.data.corrected
        fbp = self.fbp
        if problem.projector is not self.projector:
            fbp = FBP(problem.projector, window=self.settings.window).to(readings.device)
        image = fbp(readings)
        return Result(image, uncorrected=image)


class LIMethod(Method):
    """Algorithm 2: interpolate across the trace."""

    reads = ("window", "threshold_hu", "margin_bins")
    finds_metal = True

    def solve(self, problem: Problem) -> Result:
        readings = problem.data.corrected
        completion = self.completion_for(problem.projector, readings.device)
        found = completion.find_metal(problem.data)
        image = with_metal(completion.li_image(readings, found), found)
        return Result(image, found.mask, found.trace, uncorrected=found.uncorrected)


class NMARMethod(Method):
    """Algorithm 3: interpolate across the trace, relative to a prior of air, soft tissue and bone."""

    reads = (*LIMethod.reads, "prior_from", "air_hu", "bone_hu", "smoothing_pixels", "nmar_offset")
    reads_with_prior = ("metal_in_prior",)
    finds_metal = True
    takes_prior = True

    def solve(self, problem: Problem) -> Result:
        readings = problem.data.corrected
        completion = self.completion_for(problem.projector, readings.device)
        found = completion.find_metal(problem.data)
        prior = completion.prior(readings, found) if problem.prior is None else problem.prior
        image = with_metal(completion.nmar_image(readings, found, prior), found)
        return Result(image, found.mask, found.trace, prior, uncorrected=found.uncorrected)
