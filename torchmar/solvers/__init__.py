"""Block-SART, superiorization and penalties. A solver reports to a callback, and knows nothing of files."""

from torchmar.solvers.penalties import PriorImagePenalty, TotalVariation
from torchmar.solvers.sart import BlockSART, Callback, Iteration
from torchmar.solvers.superiorization import Superiorization

__all__ = ["BlockSART", "Callback", "Iteration", "PriorImagePenalty", "Superiorization", "TotalVariation"]
