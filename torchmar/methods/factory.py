"""Building a method from its settings."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torchmar.methods.base import Method
from torchmar.methods.registry import method_class
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration, DataFormat
from torchmar.physics.spectrum import Spectrum
from torchmar.projection import Projector
from torchmar.support.errors import InputError, warn

_TRAINABLE = ("alpha", "decay", "relaxation", "step")


def make_method(
    projector: Projector,
    data: DataFormat | None = None,
    *,
    spectrum: Spectrum | None = None,
    penalty: nn.Module | None = None,
    **settings: Any,
) -> Method:
    """A whole reconstruction as a module. It is a plain layer, which neither checks nor repairs its input.

    Args:
        projector: the geometry, the grid and the back end.
        data: what the sinograms hold; by default, water-corrected line integrals from a 120 kVp tube.
        spectrum: in place of the one in ``data``, so that gradients can reach it.
        penalty: in place of TV, in ``auto`` and the paper's methods. It maps ``(..., H, W)`` to ``(...)``.
        settings: ``method="nmar"``, ``alpha=0.2`` and the others of docs/methods.md. One that the method does not read
            raises a warning. ``alpha``, ``decay``, ``relaxation`` and ``step`` may be tensors or ``nn.Parameter``s.
    """
    tensors = {name: value for name, value in settings.items() if isinstance(value, Tensor)}
    if fixed := [name for name, value in tensors.items() if value.requires_grad and name not in _TRAINABLE]:
        raise InputError(f"gradients cannot reach {fixed[0]}; give it as a number (they reach {', '.join(_TRAINABLE)})")
    checked = Settings(**settings | {name: value.detach().squeeze() for name, value in tensors.items()})
    if checked.uncalibrated:
        raise InputError("a method needs a scale; give water_per_cm in its DataFormat, or call torchmar.reconstruct")
    trainable = tensors if penalty is None else tensors | {"penalty": penalty}
    warn(*unread_settings([*settings, *trainable], method_class(checked.method).reads, checked.method))
    return build_method(projector, data or DataFormat(), checked, spectrum, **trainable)


def build_method(
    projector: Projector, data: DataFormat, settings: Settings, spectrum: Spectrum | None = None, **trainable: Any
) -> Method:
    return method_class(settings.method)(projector, Calibration(data, spectrum), settings, trainable)


def unread_settings(given: Iterable[str], read: Iterable[str], reader: str) -> list[str]:
    """A warning that names the settings without effect, if there are any."""
    if not (unread := sorted({*given} - {"method", *read})):
        return []
    return [f"{reader} does not read {', '.join(unread)}; leave {'them' if unread[1:] else 'it'} out"]
