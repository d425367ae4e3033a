"""The constants of ``auto`` that were chosen by trial. ``scripts/scorecard.py --ablate`` measures what each earns.

A value without a unit in its name or comment is a line integral, or a standard deviation of one.
"""

import math
from typing import Generic, NamedTuple, TypeVar

from torchmar.methods.ablation import in_effect
from torchmar.projection import Projector

Value = TypeVar("Value")


class BySource(NamedTuple, Generic[Value]):
    """One value for each source of the model's error. variance.py explains them."""

    hardening: Value
    edge: Value
    scatter: Value
    tissue: Value


class Tuning(NamedTuple):
    """The defaults are for slices."""

    # The loop (iteration.py)
    first_stage_steps: int = 6  # without the rays through metal; they give the tissue on which the model is fitted
    denoising_steps: int = 10  # all that a scan without metal gets
    fitted_steps: int = 16  # of the second stage, which also update the model; in the others the tissue settles
    first_fit_steps: int = 8  # Gauss-Newton steps in the first of those, since the fit starts from the prior's mean
    solid_steps: int = 3  # in which the implants are held solid
    first_strength_hu: float = 100.0  # TV's first β where there is metal, about the size of NMAR's streaks
    last_strength: float = 0.45  # its last β, over the image noise that rays of weight 1 would leave
    most_strength: float = 0.6  # a limit on that, over the scan's own image noise, so that quiet scans stay sharp

    # The data term (data_term.py)
    unit_weight_std: float = 0.016  # a ray with this error has weight 1; noisier ones are averaged over 1/√w bins
    half_missing_weight: float = 0.03  # a ray of this weight counts as half missing, for the map and for fine detail
    unmeasured_weight: float = 3e-4  # past the detector's end, so that the last residual fades over 60 bins
    body_share: float = 0.3  # of the greatest line integral: the rays above it give the typical noise
    clinical_gain: float = 1.5  # the most that Hardening.apparent is in a clinical scanner
    band_margins: tuple[int, ...] = (20,)  # rays beside the trace that are modelled, along each axis of the detector

    # The body's own scatter (body_scatter.py)
    body_scatter_mm: tuple[float, ...] = (14.0, 40.0, 110.0)  # a narrower Gaussian would pass for the body's own blur
    coarse_pixels: int = 64  # across the coarse image, which has twice as many views
    coarse_image_steps: int = 18  # that fit that image
    coarse_std: float = 0.003  # what the coarse image cannot follow
    independent_rays: int = 100  # errors are shared by neighbouring rays, so all of them weigh as this many
    explained_shares: tuple[float, float] = (0.35, 0.6)  # the correction fades in; chance explains up to 0.27

    # The prior of the scanner (scanner.py): a mean and a standard deviation, or the latter about a mean of 0
    filter_mm: float = 20.0  # stands for a scanner's filter, its bowtie, and a detector that weighs photons by energy
    filter_as_stated: bool = False  # whether that is scaled by the scanner file's aluminium_mm
    log_filter_std: float = 0.45
    bowtie_std: float = 0.5  # of the growth of the filter's logarithm toward the fan's edge
    log_blur_bins: tuple[float, float] = (math.log(0.45), 0.4)
    water_error_std: float = 0.007
    weak_signal: tuple[float, float] = (7.0, 1.0)
    box_bins: tuple[float, float] = (3.0, 1.0)
    scatter_std: float = 0.02  # of an amplitude
    scatter_mm: tuple[float, ...] = (4.5, 9.0, 18.0, 36.0)  # its Gaussians at the centre of rotation
    least_scatter: float = 0.002  # a total amplitude too small for a fit to find

    # The model (detector.py)
    grazing_shadow: float = 0.01  # the least of a ray that meets metal, and so can move a shape
    crossing_shadow: float = 0.1  # the least of one that crosses it
    unmodelled_shadow: float = 0.5  # a ray that reads so far above the tissue crosses metal, whatever the shapes say
    censored_below: float = 1.1  # times the least intensity of the scan
    calibrated_range: tuple[float, float] = (6.0, 10.0)  # the water correction's error grows between these
    scatter_floor: float = 0.1  # of the scatter's envelope: the model cannot resolve a smaller difference in intensity
    least_sensitivity: float = 0.3  # by which a residual is divided, so that rays of mostly scatter do not blow it up
    smoothing_error: float = 5.0  # the relative error of the smoothing of weak signals, over that of scatter

    # The fit (fit.py)
    shape_views: int = 110  # for a step of the shapes
    fit_views: int = 50  # for a Gauss-Newton step
    independent_views: float = 7.0  # errors in the tissue are shared by neighbouring views, so all weigh as this many
    gaussian_steps: int = 4  # before the priors of scatter and alloy get heavy tails, which could trap a poor start
    alloy_std: float = 0.04  # of the logarithm of the attenuation, among the alloys of one metal
    good_fit: float = 0.03  # the typical residual at which bone's filter is halfway from the prior's to the fitted one
    overfull: float = 0.5  # by which a pixel's share of metal may pass 1 in a perfect fit; at good_fit it is 0

    # The implants (implants.py, patches.py, method.py)
    lightest_per_cm: float = 1.0  # the least excess over water, at the usual threshold: a little under titanium's
    hardened_share: float = 0.8  # about what is left of a metal's attenuation in FBP, behind a body
    growth_pixels: int = 2  # by which an outline may grow past the first mask
    first_outline: float = 0.45  # of the brightest pixel nearby
    shape_momentum: float = 0.6  # while a shape is solid, as its threshold takes back much of a small step
    shape_blur_pixels: float = 0.6  # before that threshold, on the fine grid
    least_peak: float = 0.7  # what that blur leaves of the peak of an implant one pixel across
    most_patches: int = 1  # boxes that hold the implants; each costs calls of the projector
    other_metal: float = math.inf  # a part that is so many times as bright in FBP is another implant
    poor_fit: float = 0.15  # the typical residual from which only the last solid shapes are drawn
    edge_bias: float = 0.1  # added to the share of 0.5 from which a pixel is drawn as metal, at poor_fit
    rim_pixels: int = 2  # the reach of the blur at the edge of metal
    rim_gain: float = 2.0  # times the brightest tissue nearby: no pixel of that rim is raised higher

    # The variance of the model's error (variance.py): first, square roots of its components
    first_errors: BySource[float] = BySource(0.02, 0.2, 0.1, 0.1)  # the estimate's start; the shapes add them too
    least_errors: BySource[float] = BySource(0.003, 0.03, 0.02, 0.003)  # its floor
    absorbed_errors: BySource[float] = BySource(0.012, 0.03, 0.07, 0.0)  # what streaks can hide from the residuals
    thin_shadow: float = 0.0  # a dark ray with less shows that metal is missing at the rim of a shape
    shape_std: float = 0.2  # a ray with this error counts half for the shapes
    tissue_std: float = 0.025  # the least error of the tissue's projection, while the model is fitted
    interior_bins: float = 160.0  # this and the next ten are in the formula of variance._inflated
    sharp_edge: float = 1 / 6  # the second difference of a shadow, at which the edge's variance is doubled
    large_error: float = 0.08  # the variance of so large an error is doubled
    weak_signal_variance: float = 3.0  # times σ²: what a scanner's treatment of a weak ray may add
    close_fit: float = 0.045  # a typical residual of the rays through metal
    deep_shadow: float = 1.5  # times the mean shadow: deeper rays get no credit for a close fit
    neighbour_bins: int = 4  # a deep or an outlying ray counts against so many on each side
    outlier: float = 1.2  # a discrepancy of 4 cm of dense bone: the ray has met metal that the model lacks
    quiet_noise: float = 0.085  # a typical ray's σ, times the bins from clean rays, at which an error counts twice
    nearest_bins2: float = 6.0  # the least product of a ray's distances from the clean rays on each side
    area_outlier: float = math.inf  # if finite, it replaces that formula: a discrepancy that counts against 3 × 3 rays

    # The fine detail of rays whose level is not trusted (variance.py)
    detail_share: float = 0.5  # of a full step; a whole one diverges
    detail_noise: tuple[float, float] = (0.002, 0.005)  # a typical ray's σ: a quieter scan's TV would leave streaks
    detail_std: float = 0.065  # a ray with this error counts half
    detail_errors: tuple[float, float] = (0.5, 0.15)  # the square roots of the components of edges and of scatter there

    # The self-check (self_check.py)
    check_every_steps: int = 3
    pooled_bins: int = 6  # residuals are averaged over so many, which keeps a streak and loses much of the noise
    alarm_ratio: float = 1.2  # times the least misfit so far; that of a sound run also rises a little, as TV weakens
    trust_kept: float = 0.003  # at each alarm

    # Texture (texture.py)
    texture_pixels: float = 8.0  # the Gaussian of the Wiener filter's local means
    textured_shares: tuple[float, float] = (0.07, 0.45)  # between these the least gain rises from 0
    most_gain: float = 1.25  # to this; it is above 1 because FBP itself dulls the finest detail
    most_noise_hu: float = 18.0  # that the least gain may add

    # The uncertainty map (guesses.py)
    error_gains: tuple[float, float] = (1.3, 0.85)  # of structure and of change

    # A cone's scatter (cone_scatter_fit.py)
    scatter_evidence: tuple[float, ...] = ()  # the correction fades in between these gains in loss; () is off
    flat_std: float = 0.015  # of the difference between two voxels of one tissue, over its level
    flat_range: float = 0.12  # of that level: a voxel whose neighbours differ by more is on an edge
    stop_std: float = 0.1  # of the darkest ray's scatter, over its reading
    confirming_share: float = 0.6  # of the darkest rays' readings: narrow scatter that explains less is not believed
    scatter_error: float = 0.2  # of the correction, for the uncertainty map
    level_std: float = 0.02  # of the soft tissue's level, over water's
    thin_metal: float = 2.5  # times water's attenuation: the least of a thin screw in the coarse volume

    # Only for cones (cones.py)
    narrowing_rounds: int = 0  # each narrows the trace, and makes a better NMAR with it
    narrowing_shadow: float = 0.4  # a line integral that an error in NMAR seldom reaches
    search_pixels: int = 3  # on the detector, around the trace: where metal may have been missed


SLICE = Tuning()
CONE = SLICE._replace(
    band_margins=(1, 4),  # a cone's band costs by its area
    body_scatter_mm=(),
    scatter_evidence=(1.0, 2.0),
    filter_as_stated=True,  # cone beams range from a laboratory's bare tube to a hospital's
    scatter_std=0.06,  # a wide cone scatters more than a collimated fan
    shape_views=50,
    thin_shadow=1.5,
    most_patches=16,  # one box around all implants would be mostly empty
    other_metal=1.6,  # rods join their screws, and crowns their posts; steel beside titanium is brighter than this
    rim_gain=1.0,
    area_outlier=0.6,
    detail_share=0.0,  # off, since it has not been tested on cones
    narrowing_rounds=2,
)


def tuning_for(projector: Projector) -> Tuning:
    return in_effect(CONE if len(projector.space.dims) == 3 else SLICE)
