"""Iterative solvers. They report to a callback, and know nothing of files.

sart, superiorization   the paper's block-SART, and its steps down a penalty; ``quartered`` has faster subsets
penalties               TV and the prior-image penalty; ``fused_tv`` has TV's kernels
proximal                the proximal gradient loop of ``auto`` and of image correction
preconditioner, priors  its data step for readings, and its proximal steps; ``shrinkage`` has TV's
callbacks, checkpoints  how a loop reports, and where it leaves its state
"""

from torchmar.solvers.callbacks import Callback, Iteration, converting, in_stage
from torchmar.solvers.penalties import PriorImagePenalty, TotalVariation
from torchmar.solvers.sart import BlockSART
from torchmar.solvers.superiorization import Superiorization

__all__ = [
    "BlockSART",
    "Callback",
    "Iteration",
    "PriorImagePenalty",
    "Superiorization",
    "TotalVariation",
    "converting",
    "in_stage",
]
