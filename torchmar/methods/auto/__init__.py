"""The method ``auto``: penalised weighted least squares, with a model of the scanner that is fitted on the scan.

    method      the pipeline: NMAR, the iteration, texture, and the metal drawn in
    iteration   the objective, and the loop that lowers it
    data_term   the rays' residuals and weights
    model       the forward model of the rays near metal; its parts are in beam, detection and scatter
    fit         Gauss-Newton steps for the model's parameters, with the derivatives of jacobian
    body_scatter  the correction of the body's own scatter, made once before the loop
    self_check  takes back trust in the rays through metal if the others come to fit worse
    weights     the variance of the model's error
    implants    the metal's shapes and materials, in patches

Line integrals, and so residuals and their standard deviations, have no unit. A constant whose comment derives it from
nothing was tuned on the development scans of docs/auto.md; docs/development.md says what to rerun after changing one.
"""

from torchmar.methods.auto.method import Auto

__all__ = ["Auto"]
