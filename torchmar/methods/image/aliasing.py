"""Removing the moiré that the metal's edges cast over a whole image.

Views and pixels sample those edges too coarsely, and the error lands outside the trace too. Two things tell it from a
scanner's own noise, which is kept:

- The spectra of anatomy and of noise fall toward the finest detail. If the image's rises instead, that band goes.
- Moiré comes with fine streaks. So a local Wiener filter takes ``d · v / (v + <d²>)`` from the image, for its fine
  detail d, a local mean <·>, and the local power v of the fine streaks that were removed.
"""

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, ramp
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import SUBPIXEL_BLUR
from torchmar.support.tensors import divide


def without_aliasing(tissue: Tensor, removed: Tensor, tuning: Tuning) -> Tensor:
    """``removed`` is what the correction took from the image, with 0 where it was clipped."""
    tissue = _without_rising_band(tissue, tuning)
    details = torch.stack([tissue, removed])
    for _ in range(4):  # fewer passes would leave much of a small lesion in the detail
        details = details - blur(details, SUBPIXEL_BLUR)
    power, of_streaks = blur(details.square(), 3.0)
    return tissue - details[0] * divide(of_streaks, of_streaks + power)


def _without_rising_band(image: Tensor, tuning: Tuning) -> Tensor:
    rows, columns = torch.fft.fftfreq(image.shape[0]), torch.fft.rfftfreq(image.shape[1])
    frequency = torch.hypot(rows[:, None], columns).to(image.device)
    finest = ramp(frequency, *tuning.finest_band)
    below = (finest == 0) & (frequency > tuning.finest_band[1] / 2)
    if not below.any():
        return image
    spectrum = torch.fft.rfft2(image)
    size = spectrum.abs()
    rise = divide(size[finest > 0.5].median(), size[below].median())
    return image - ramp(rise, 1.0, tuning.full_rise) * torch.fft.irfft2(spectrum * finest, image.shape)
