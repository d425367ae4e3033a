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
from torchmar.solvers.priors import Denoiser, as_module
from torchmar.support.errors import InputError, warn

_TRAINABLE = ("alpha", "decay", "denoising", "relaxation", "step")


def make_method(
    projector: Projector,
    data: DataFormat | None = None,
    *,
    spectrum: Spectrum | None = None,
    penalty: nn.Module | None = None,
    denoiser: Denoiser | None = None,
    **settings: Any,
) -> Method:
    """A whole reconstruction as a module. It is a plain layer, which neither checks nor repairs its input.

    Args:
        projector: the geometry, the grid and the back end.
        data: what the sinograms hold; by default, water-corrected line integrals from a 120 kVp tube.
        spectrum: in place of the one in ``data``, so that gradients can reach it.
        penalty: in place of TV, in ``auto`` and the paper's methods. It maps ``(..., H, W)`` to ``(...)``.
        denoiser: in place of TV in the same methods, or after the ``penalty`` if there is one. ``f(image, strength)``
            maps ``(N, H, W)`` or ``(N, slices, H, W)`` in 1/cm to the same. ``strength`` broadcasts to them, and is the
            size of the error to remove.
        settings: ``method="nmar"``, ``alpha=0.2`` and the others of docs/methods.md. One that the method does not read
            raises a warning. ``alpha``, ``decay``, ``denoising``, ``relaxation`` and ``step`` may be tensors or
            ``nn.Parameter``s.
    """
    tensors = {name: value for name, value in settings.items() if isinstance(value, Tensor)}
    if fixed := [name for name, value in tensors.items() if value.requires_grad and name not in _TRAINABLE]:
        raise InputError(f"gradients cannot reach {fixed[0]}; give it as a number (they reach {', '.join(_TRAINABLE)})")
    checked = Settings(**settings | {name: value.detach().squeeze() for name, value in tensors.items()})
    if checked.uncalibrated:
        raise InputError("a method needs a scale; give water_per_cm in its DataFormat, or call torchmar.reconstruct")
    modules = {"penalty": penalty, "denoiser": None if denoiser is None else as_module(denoiser)}
    trainable = tensors | {name: module for name, module in modules.items() if module is not None}
    chosen = method_class(checked.method)
    warn(*unread_settings([*settings, *trainable], (*chosen.reads, *chosen.reads_with_prior), checked.method))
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
