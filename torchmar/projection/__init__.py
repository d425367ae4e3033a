"""The projector, filtered backprojection, and the back ends behind them."""

from torchmar.projection.fbp import FBP
from torchmar.projection.projector import Projector

__all__ = ["FBP", "Projector"]
