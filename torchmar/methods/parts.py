"""What a method is built from."""

from dataclasses import dataclass, field

from torch import Tensor, nn

from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.projection import Projector


@dataclass(frozen=True)
class Parts:
    """The arguments of :func:`make_method`, checked."""

    projector: Projector
    calibration: Calibration
    settings: Settings
    tensors: dict[str, Tensor] = field(default_factory=dict)  # settings given as tensors, for gradients to reach
    penalty: nn.Module | None = None  # in place of TV
    measured_bins: tuple[int | None, int | None] = (
        None,
        None,
    )  # the others were added, to extrapolate a truncated view

    def number(self, name: str) -> float | Tensor:
        """A setting, as the tensor that was given for it if there is one."""
        return self.tensors.get(name, getattr(self.settings, name))
