"""Every parameter of the methods. Each is a keyword in Python, a key in a config file, and a command-line flag.

This module does not import torch, so the command line can describe itself quickly.
"""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field

from torchmar.methods.registry import BUILT_IN, checked_name
from torchmar.physics.materials import USUAL_THRESHOLD_HU, Metal
from torchmar.support.description import Count, Description, NonNegative, Number, Positive, Whole

if TYPE_CHECKING:
    from torchmar.preprocess.levels import Levels

Window = Literal["ramp", "ram-lak", "shepp-logan", "cosine", "hamming", "hann"]
PAPER_DECAY = 0.995
PAPER_ITERATIONS = 32


class Settings(Description):
    """The defaults of the iterative methods are the paper's for anatomical slices."""

    method: Annotated[str, AfterValidator(checked_name)] = Field(default="auto", description=f"{', '.join(BUILT_IN)}.")
    window: Window = Field(default="shepp-logan", description="FBP's window.")

    repair_bins: bool = Field(default=True, description="Leave out dead, stuck and hot bins.")
    suppress_rings: bool = Field(default=True, description="Even out the gains of the bins.")
    level_air: bool = Field(default=True, description="Allow for a flat field that differs from the scan's air.")
    uncalibrated: bool = Field(
        default=False,
        description="The data have no HU scale: find the bulk material and the metal's threshold, and keep the units.",
    )

    neighbours: bool = Field(default=True, description="In a series of images, use the slices above and below.")

    threshold_hu: Positive = Field(default=USUAL_THRESHOLD_HU, description="Nothing darker is metal.")
    margin_bins: Whole = Field(default=2, description="Widens the metal trace on each side.")

    prior_from: Literal["li", "fbp"] = Field(default="li", description="The image that NMAR's prior is segmented from.")
    air_hu: Number = Field(default=-500.0, description="Darker pixels are air in NMAR's prior.")
    bone_hu: Number = Field(default=300.0, description="Brighter pixels are bone in NMAR's prior.")
    smoothing_pixels: Annotated[NonNegative, Field(le=50)] = Field(
        default=1.0, description="Blur before NMAR's thresholds."
    )
    nmar_offset: Positive = Field(default=1.0, description="Added to both sides of NMAR's division.")

    metal_rays: Literal["auto", "use", "ignore"] = Field(
        default="auto", description="Whether auto uses the rays through metal. By default it weighs each one."
    )
    denoising: Annotated[Positive, Field(le=100)] = Field(default=1.0, description="Scales auto's last TV strength.")

    subsets: Count = Field(default=12, description="N_w, the subsets of views.")
    iterations: Whole = Field(default=PAPER_ITERATIONS, description="i_max, the iterations on the measured data.")
    prior_iterations: Whole = Field(default=24, description="The iterations that make wPSART-PICS's prior.")
    tolerance: NonNegative | None = Field(default=None, description="ε: stop once the residual's norm is below it.")
    relaxation: Annotated[Positive, Field(lt=2)] = Field(default=1.0, description="Scales each SART update.")
    polyenergetic: bool = Field(default=True, description="Model the spectrum.")
    metal: Metal | None = Field(
        default=None, description="The implant's material, if known. The paper's methods assume titanium."
    )
    weighted: bool = Field(default=True, description="Weight rays by √counts.")

    perturbations: Whole = Field(default=10, description="N, the perturbations before each sweep. 0 turns them off.")
    decay: Annotated[Positive, Field(lt=1)] | None = Field(
        default=None, description="γ, by which each trial's step shrinks. By default 0.995, or more past 32 iterations."
    )
    step: Positive = Field(default=1.0, description="The first step's L2 norm, in 1/cm.")
    line_search: bool = Field(default=True, description="Reject steps that raise the penalty.")
    monotone_prior: bool = Field(
        default=True, description="In making the prior, compare each trial with the last step, not the round's start."
    )
    max_trials: Count = Field(default=10_000, description="The most trials before one sweep.")
    epsilon: Annotated[Number, Field(ge=1e-12)] = Field(default=1e-6, description="Smooths TV's square root, in 1/cm.")
    alpha: Annotated[NonNegative, Field(le=1)] = Field(default=0.5, description="α, the share of plain TV in φ_PI.")
    warm_up: Whole = Field(default=1, description="Unperturbed sweeps with which wPSART-PICS leaves its prior.")
    metal_in_prior: bool = Field(default=True, description="Put the metal back into wPSART-PICS's prior.")
    metal_from: Literal["material", "fbp"] = Field(
        default="material", description="Its value there. FBP reads it too low, which leaves a dark band."
    )
    fewest_counts: NonNegative = Field(
        default=8.0, description="wPSART-PICS leaves out rays whose neighbours average fewer. The paper's: 0."
    )
    fill_rim: bool = Field(default=True, description="Keep the pixels at the metal's edge no darker than the prior.")

    def repairs(self) -> dict[str, bool]:
        """Which repairs to make, as the detector's functions take them."""
        return {"bins": self.repair_bins, "air": self.level_air, "rings": self.suppress_rings}

    def on_scale(self, levels: "Levels | None") -> Self:
        """For uncalibrated data once they have been brought to HU. A threshold that the user gave stays."""
        if levels is None:
            return self
        found = {} if "threshold_hu" in self.model_fields_set else {"threshold_hu": levels.to_hu(levels.threshold)}
        return self.replace(uncalibrated=False, **found)
