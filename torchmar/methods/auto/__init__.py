"""The method ``auto``: penalised weighted least squares, with a model of the scanner that is fitted on the scan.

    method          the steps: NMAR, the iteration, texture, and the metal drawn in
    iteration       the objective, and the loop that lowers it
    short           a few more steps from a kept fit, for training
    guesses         the uncertainty map, from the rays' last weights
    tuning          the constants that the scorecard can ablate
    data_term       each ray's residual and weight; ``body_scatter`` first corrects the readings
    descattering    first corrects a cone's readings, by the model ``cone_scatter`` that ``cone_scatter_fit``
                    finds on a ``coarse_cone``
    model           the forward model of the rays near metal, from the formulas of ``detector`` and ``scatter``
    scanner         the model's unknown parameters, and their prior
    implants        the metal's shapes and materials, each within one of ``patches``
    fit             Gauss-Newton steps for both, with the derivatives of ``jacobian``
    variance        the variance of the model's error, which sets the weights
    self_check      takes back trust in the rays through metal if the others come to fit worse
    texture         restores fine detail at the end
    rays, cones, summary    subsets of the rays; two steps that only cones need; what a run reports

Terms used throughout:

    trace           the rays that cross the metal's mask, with a margin
    band            the trace and the rays beside it, which is where the model is computed
    shadow          what the metal adds to a ray's line integral
    drift           how far a ray's path through tissue has changed since the rays through metal came into use

Line integrals, and so residuals and their standard deviations, have no unit.
"""
