"""The constants of image correction that were chosen by trial. ``scripts/scorecard.py --ablate`` measures them."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The metal's outline (outline.py)
    level_share: float = 0.95  # of the threshold, from which a pixel may be metal: some files clip under 3000 HU
    hole_mm2: float = 12.0  # photon starvation leaves dark spots in metal; a larger hole is tissue
    rings_pixels: tuple[float, float, float] = (1.5, 4.0, 10.0)  # the bounds of two rings in which bloom is looked for
    bright_hu: tuple[float, float] = (600.0, 1800.0)  # a pixel of the inner ring counts as bright, from 0 to 1
    dark_hu: tuple[float, float] = (-900.0, -100.0)  # and one of either ring as dark, from 1 to 0
    bloom_score: float = 0.65  # the sum of those shares, from which the metal has bloom
    extended_scale: float = 2.5  # times the level: a scale that reaches so far shows the metal's own edge
    edge_shares: tuple[float, float] = (0.33, 0.55)  # there, of the maximum nearby: without bloom, and with it
    edge_mm: float = 3.2  # how near that is
    streak_share: float = 0.35  # of the brightest pixel or the highest summit: with bloom, what has less is a streak
    foot_share: float = 0.3  # of the level: where the slope up to a clipped region begins
    summit_share: float = 0.72  # of the greatest height within the outer ring's distance
    least_height: float = 0.9  # of metal, in rises from the foot to the level
    line_mm: float = 25.0  # a shorter line between two black streaks may be the bloom between two fillings,
    slender: float = 3.0  # unless it is so many times as long as the clipped region is wide
    mostly_metal: float = 0.4  # the share of a connected piece from which all of it counts

    # Enamel and contrast (analysis.py)
    faint_streaks_hu: tuple[float, float] = (250.0, 100.0)  # theirs stay under this; the second if the peak is clipped
    doubtful_streaks: float = 2.0  # times that: up to here a slice follows the verdict on its neighbours
    clipped_share: float = 0.2  # of the mask at the image's greatest value: from there on the peak counts as clipped
    low_peak: float = 1.5  # times the level: their peak stays under this; dark spots in metal get this value
    bright_rim: float = 0.5  # times the level: their rim stays over this

    # The streaks' strength (streaks.py, coarse_to_fine.py)
    bloom_pixels: tuple[float, float] = (1.5, 6.0)  # the rim that goes with the metal; the second where it is clipped
    streak_rings_mm: tuple[float, ...] = (2.0, 20.0, 45.0)  # the bounds of two rings; the inner may be all bone
    lung_hu: float = -250.0  # what is darker even after interpolation across the trace is no streak
    unmodelled_share: float = 0.8  # in the error: of the darkness after the model, against that before it
    clipped_hu: float = 300.0  # in the error: for each metal's area of clipped streaks
    least_error_hu: float = 60.0  # that of a slice without streaks
    severe_hu: float = 380.0  # from this error on, TV spares no edge of bone

    # The model of the error (error_model.py)
    other_implants: int = 2  # so many besides the largest get terms of their own
    lags_mm: tuple[float, ...] = (3.4, 10.0)  # between the pixels that are compared: a fine and a broad streak
    reach_mm: float = 85.0  # from the metal: the pixels that are fitted
    step_scale_hu: float = 40.0  # a larger difference between pixels is an edge
    soft_scale_hu: float = 140.0  # a pixel that is further from water is not soft tissue
    soft_weight: float = 6.0  # of that prior, against the differences
    lost_contrast: float = 0.5  # of bone's contrast, that a ray through thick metal has lost
    hardening_mm: float = 4.0  # the path through metal over which that loss sets in

    # The iteration (iteration.py, coarse_to_fine.py)
    coarse_steps: int = 21
    neighbour_steps: int = 8
    fine_steps: int = 3
    coarse_momentum: float = 0.7
    fine_momentum: float = 0.3  # more would amplify aliasing
    last_strength_hu: float = 45.0  # TV's last β
    edge_height: float = 2.5  # times β: a step of this height halves TV's weight
    steep_streak_hu: float = 150.0  # from one pixel to the next: a steeper edge of a streak raises β there,
    streak_edge_shares: tuple[float, float] = (0.3, 1.5)  # by this share of its excess, on the coarse and the fine grid
    bone_hu: tuple[float, float] = (150.0, 300.0)  # a pixel's share of bone rises from 0 to 1, above any soft tissue
    covered_share: float = 0.3  # a pixel with more metal gives no value; with more at the floor, an upper bound
    shrinkage: float = 0.35  # of a ray's difference from the model, in each step
    coarse_bone_hu_mm: float = 5000.0  # what bone can add to a ray; a larger difference is not shrunk
    fine_bone_hu_mm: float = 1000.0  # the same for fine detail
    local_rays: float = 2.0  # the Gaussian over which that difference is measured, in views and bins
    near_mm: float = 12.0  # so near the metal,
    undershoot_hu: float = 100.0  # what is this much darker than the coarse prior is a streak
    lost_hu: float = 900.0  # under so much artifact, half of the fine detail is error
    lost_undershoot_hu: float = 30.0  # and under so much undershoot

    # Moiré (aliasing.py)
    finest_band: tuple[float, float] = (0.43, 0.5)  # in cycles per pixel: a high-pass filter rises from 0 to 1
    full_rise: float = 1.15  # that band is removed whole if its amplitude is so many times that of the band below

    # The uncertainty map (coarse_to_fine.py)
    map_gains: tuple[float, float] = (2.2, 1.65)  # of structure and of change

    # The neighbours (neighbours.py)
    same_hu: float = 300.0  # a larger difference is anatomy, unless this slice's streaks were that much worse
    alike_hu: float = 70.0  # in true neighbours 3/4 of the body differ by less, plus a tenth of their errors
