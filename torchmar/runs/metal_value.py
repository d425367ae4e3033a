"""The CT number that the user wants the metal written with, in place of the scanner's clipped one."""

from torchmar.io.stacks import Stack
from torchmar.methods.settings import Settings
from torchmar.physics.materials import MATERIALS, METALS, REFERENCE_KEV, attenuation
from torchmar.support.errors import InputError, Note, suggest

_LOWEST_HU, _HIGHEST_HU = 0, 1e6


def metal_hu(wanted: str, stack: Stack, settings: Settings) -> tuple[float, str]:
    """The value of a material or a number, as far as the stack's files can hold it, and a message that says which."""
    if stack.scanner is not None or settings.uncalibrated:
        raise InputError(f"{stack.path}: is not an image in HU; leave --metal-value out")
    if (name := wanted.lower()) in MATERIALS:
        hu = float(round(1000 * float(attenuation(name) / attenuation("water") - 1)))
        what = f"{hu:g} HU ({name} at {REFERENCE_KEV:g} keV)"
    else:
        try:
            hu = float(wanted)
        except ValueError:
            raise InputError(f"--metal-value {wanted} is no material or number; {suggest(name, METALS)}") from None
        if not _LOWEST_HU <= hu <= _HIGHEST_HU:
            raise InputError(f"--metal-value {wanted} should be a CT number from {_LOWEST_HU} to {_HIGHEST_HU:.0f} HU")
        what = f"{hu:g} HU"
    if hu > (highest := stack.extend_scale()):
        return highest, f"the metal is written as {highest:g} HU, where the file's scale ends, and not as {what}"
    return hu, Note(f"the metal is written as {what}")
