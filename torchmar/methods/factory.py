"""Building a method by its name."""

from typing import Any

from torch import Tensor, nn

from torchmar.methods.auto import Auto
from torchmar.methods.base import Method, Parts
from torchmar.methods.direct import FBPMethod, LIMethod, NMARMethod
from torchmar.methods.settings import Settings
from torchmar.methods.wpsart import WPSARTPICS, WPSARTTV
from torchmar.physics.calibration import Calibration, DataFormat
from torchmar.physics.spectrum import Spectrum
from torchmar.projection import Projector
from torchmar.support.errors import InputError

_METHODS: dict[str, type[Method]] = {
    "fbp": FBPMethod,
    "li": LIMethod,
    "nmar": NMARMethod,
    "wpsart-tv": WPSARTTV,
    "wpsart-pics": WPSARTPICS,
    "auto": Auto,
}
_TRAINABLE = ("alpha", "decay", "relaxation", "step")


def make_method(
    projector: Projector,
    data: DataFormat | None = None,
    *,
    spectrum: Spectrum | None = None,
    penalty: nn.Module | None = None,
    **settings: Any,
) -> Method:
    """A whole reconstruction as a module.

    Args:
        projector: the geometry, the grid and the back end.
        data: what the sinograms hold; by default, water-corrected line integrals from a 120 kVp tube.
        spectrum: in place of the one in ``data``, so that gradients can reach it.
        penalty: in place of TV in the paper's methods. It maps ``(..., H, W)`` to ``(...)``.
        settings: ``method="nmar"``, ``alpha=0.2`` and the others of docs/methods.md. ``alpha``, ``decay``,
            ``relaxation`` and ``step`` may be tensors or ``nn.Parameter``s.
    """
    tensors = {name: value for name, value in settings.items() if isinstance(value, Tensor)}
    if fixed := [name for name, value in tensors.items() if value.requires_grad and name not in _TRAINABLE]:
        raise InputError(f"gradients cannot reach {fixed[0]}; give it as a number (they reach {', '.join(_TRAINABLE)})")
    numbers: dict[str, Any] = {name: value.squeeze() for name, value in tensors.items()}
    checked = Settings(**settings | numbers)
    if checked.uncalibrated:
        raise InputError("a method needs a scale; give water_per_cm in its DataFormat, or call torchmar.reconstruct")
    calibration = Calibration(data or DataFormat(), spectrum)
    return _METHODS[checked.method](Parts(projector, calibration, checked, tensors, penalty))
