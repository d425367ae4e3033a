"""Images whose values are not HU."""

from collections.abc import Iterable

from torchmar.io.stacks import Stack
from torchmar.methods.settings import Settings
from torchmar.preprocess.levels import doubt_of_hu
from torchmar.runs.work import Subject, values_of
from torchmar.support.errors import InputError

_DARKEST_HU = -50.0  # any CT volume has air, fat or noise below this; a sinogram in its format has not
_CURE = "add --uncalibrated to find the metal from the values, and keep their units"


def check_hu(stack: Stack, some: Iterable[Subject], every: Iterable[Subject], settings: Settings) -> None:
    """Refuse a stack that is plainly not in HU, unless the user has set the threshold. Note any other doubt."""
    images = [values_of(each) for each in some]
    if stack.declared_units:
        reason, plain = f"its header gives the units as {stack.declared_units!r}", True
    elif images and "DICOM" not in stack.format and not any((values_of(each) < _DARKEST_HU).any() for each in every):
        reason, plain = f"it has no value below {_DARKEST_HU:g}", True
    elif images and (doubt := doubt_of_hu(images)):
        reason, plain = doubt
    else:
        return
    if plain and "threshold_hu" not in settings.model_fields_set:
        raise InputError(f"{stack.path}: is not in HU, as {reason}; {_CURE}, or if it is a sinogram give --scanner")
    stack.notes += (f"the image may not be in HU, as {reason}; if so, {_CURE}",)
