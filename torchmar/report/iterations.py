"""The figures that are logged for each iteration."""

from torchmar.metrics.truth import Truth
from torchmar.solvers import Iteration


def figures(iteration: Iteration, truth: Truth | None) -> dict[str, float]:
    """An iteration's scalars, and the errors of its image in HU if that is on the truth's grid."""
    scalars = {name: float(value) for name, value in iteration.scalars.items()}
    if truth is not None and iteration.image.shape == truth.hu.shape:
        scalars |= truth.errors(iteration.image.cpu().numpy())
    return scalars
