"""torch-radon's ramp filter."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchmar.projection.fbp import WINDOWS, ramp_response
from torchmar.support.errors import InputError, suggest
from torchmar.support.tensors import is_transformed, widen


class RampFilter:
    """Convolves rows of ``bins`` with the band-limited ramp kernel under a window, and scales by π / views.

    It follows its input to any device. Filters of one length share their tables.
    """

    def __init__(self, bins: int) -> None:
        self._length = max(64, 1 << (2 * bins - 1).bit_length())
        self._responses = _responses(self._length)

    def __call__(self, sinogram: Tensor, window: str) -> Tensor:
        if (name := window.lower()) not in self._responses:
            raise InputError(f"unknown filter '{window}'; {suggest(window, WINDOWS)}")
        if sinogram.numel() == 0:  # the FFT refuses an empty batch
            return sinogram.clone()
        values, (views, bins) = widen(sinogram), sinogram.shape[-2:]
        if torch.compiler.is_compiling() or is_transformed() or type(values) is not Tensor:  # not a tensor to keep
            response = torch.tensor(self._responses[name], dtype=values.dtype, device=values.device)
        else:
            response = _on_device(self._length, name, values.device, values.dtype)
        filtered = torch.fft.irfft(torch.fft.rfft(values, n=self._length) * response, n=self._length)[..., :bins]
        return (filtered * (math.pi / views)).to(sinogram.dtype)


@functools.cache
def _responses(length: int) -> dict[str, tuple[float, ...]]:
    ramp, frequencies = ramp_response(length), 2 * np.fft.rfftfreq(length)
    return {name: tuple((ramp * window(frequencies)).tolist()) for name, window in WINDOWS.items()}


@functools.cache
def _on_device(length: int, name: str, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # a later call may need it for a backward pass
        return torch.tensor(_responses(length)[name], dtype=dtype, device=device)
