"""Projection completion: find the metal and its trace, and fill the trace in."""

from torchmar.completion.chain import Completion, FoundMetal, with_metal
from torchmar.completion.interpolation import LI, NMAR
from torchmar.completion.prior import TissuePrior
from torchmar.completion.segmentation import MetalSegmentation
from torchmar.completion.trace import MetalTrace

__all__ = ["LI", "NMAR", "Completion", "FoundMetal", "MetalSegmentation", "MetalTrace", "TissuePrior", "with_metal"]
