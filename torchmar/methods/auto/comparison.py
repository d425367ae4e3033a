"""A ray's residual under model.py's formula, with its derivative and the terms of its variance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate, shifts
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.detection import GRAZING, Readout
from torchmar.physics.noise import Noise

LEAST_SENSITIVITY = 0.3  # by which a residual is divided, so that rays of mostly scatter do not blow it up
_THROUGH_METAL = 0.1  # the least shadow of a ray that crosses metal
_UNMODELLED_METAL = 0.5  # a ray of the trace that reads so far above the tissue crosses metal, whatever the shapes say
_AT_CLAMP = 1.1  # times the least intensity of the scan
_SMOOTHING_ERROR = 5.0  # the smoothing's relative error, over the scatter's


class BandRays(NamedTuple):
    """The band's part of :class:`Rays`, and of what goes with them."""

    readings: Tensor
    tissue: Tensor
    bone: Tensor
    hardened: Tensor
    reference: Tensor
    baseline: Tensor  # -log I₀
    trace: Tensor  # 0 or 1
    valid: Tensor
    noise: Noise


@fused
def compared(rays: BandRays, readout: Readout, *terms: Tensor) -> tuple[Tensor, ...]:
    """The readings without their residual, and then the attributes of a :class:`Prediction`.

    With the predicted and the measured intensity J and M, both raised by the floor, the primary I and the shadow s:

        residual    = log(J / M) / slope,  for the slope of -log M by the reading
        sensitivity = I / √(J M)
        noise       = (quantum · J + electronic) / (J M) + the noise's floor

    The four errors, of which weights.py estimates the factors, are the squares of

        hardening:  sensitivity · s² / 2, which grows linearly from s = 8
        edge:       sensitivity · |s''| along the detector
        scatter:    hypot(the scatter's envelope, 5 · smoothing) / √(J M)
        tissue:     sensitivity, on rays that meet metal
    """
    total, smoothing, measured, slope, transmitted, shadow, envelope = terms
    (quantum, electronic, least_noise), floor, without_metal = rays.noise, readout.floor, (-rays.baseline).exp()
    predicted, primary = readout.of(total, smoothing), without_metal * transmitted
    residual = (predicted / (measured + floor)).log() / slope * rays.valid
    # Derivatives are taken at these readings. At the noisy ones they would favour whatever shrinks noise.
    noiseless = rays.readings - (residual * (1 + floor / measured)).clamp(-1, 1)

    product = predicted * (measured + floor)
    censored = (predicted - floor).maximum(measured) < _AT_CLAMP * readout.clamp
    sensitivity = (~censored * primary / product.sqrt()).clamp_min(1e-4)
    noise = (quantum * total.maximum(primary) + electronic) / product + least_noise

    # The shadow as the readings show it, less three standard deviations, in case the shapes have lost some metal.
    trace, drift = (rays.trace > 0) & rays.valid, rays.tissue - rays.reference
    seen = trace * (rays.readings - rays.hardened + drift - 3 * (quantum / without_metal).sqrt())
    deepest, through_metal = shadow.maximum(seen), (shadow > _THROUGH_METAL) | (seen > _UNMODELLED_METAL)
    discrepancy = (residual / sensitivity.clamp_min(LEAST_SENSITIVITY) + drift).abs() - 3 * noise.sqrt() / sensitivity
    errors = (
        (deepest * deepest.clamp_max(8) / 2 * sensitivity).square(),
        (edge_sharpness(shadow, -1) * sensitivity).square(),
        (envelope.square() + (_SMOOTHING_ERROR * readout.gain * smoothing).square()) / product,
        sensitivity.square() * ((shadow > GRAZING) | through_metal),
    )
    return noiseless, residual, censored, sensitivity, noise, through_metal, trace * discrepancy.clamp_min(0), *errors


def edge_sharpness(shadow: Tensor, dim: int) -> Tensor:
    """The largest absolute second difference within one ray. At the two ends that difference counts as 0."""
    before, _, after = shifts(shadow, 1, dim, math.nan)
    size = (after - shadow - (shadow - before)).abs()
    return dilate(torch.where(size >= 0, size, 0.0), 1, dims=(dim,))
