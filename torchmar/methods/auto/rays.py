"""Choosing rays: some of the views, and in each the bins near the trace."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.methods.auto.implants import SUBRAYS
from torchmar.support.filters import dilate

_BAND_BINS = 20  # on each side of the trace


class Rays(NamedTuple):
    """Some whole views ``(N, views, bins)``: the water-corrected readings, and the line integrals of the tissue."""

    views: slice
    readings: Tensor
    trace: Tensor
    tissue: Tensor
    bone: Tensor
    hardened: Tensor  # the tissue as a scan without metal would read it
    gained: Tensor  # the part of the tissue that rays through metal have added, or their errors

    def every(self, stride: int, first: int) -> "Rays":
        views = slice(self.views.start + first * self.views.step, None, stride * self.views.step)
        return Rays(views, *(each[:, first::stride] for each in self[1:]))

    def of_scans(self, scans: Tensor | slice) -> "Rays":
        return Rays(self.views, *(each[scans] for each in self[1:]))


class Band:
    """The rays of some views that lie near the trace, packed to the left of ``(N, views, width)``.

    ``present`` marks the places that hold a ray, and ``inside`` those of them whose reading counts.
    """

    def __init__(self, index: Tensor, present: Tensor, inside: Tensor) -> None:
        self.index, self.present, self.inside = index, present, inside

    @classmethod
    def around(cls, trace: Tensor, measured: Tensor, heard: Tensor) -> "Band":
        near = dilate(trace, _BAND_BINS, dims=(-1,)) & measured
        index = (~near).to(torch.uint8).argsort(dim=-1, stable=True)[..., : int(near.sum(-1).max())]
        return cls(index, near.gather(-1, index), (near & heard).gather(-1, index))

    def __getitem__(self, views: slice) -> "Band":
        return Band(self.index[:, views], self.present[:, views], self.inside[:, views])

    def take(self, rays: Tensor) -> Tensor:
        """From whole views, or from anything that broadcasts to them."""
        shape = (*rays.shape[:-3], *self.index.shape[:-1], -1)
        return rays.expand(shape).gather(-1, self.index.expand(shape))

    def take_subrays(self, subrays: Tensor) -> Tensor:
        """``(..., bins · SUBRAYS)`` to ``(..., width, SUBRAYS)``."""
        shape = (*subrays.shape[:-1], -1, SUBRAYS)
        return subrays.unflatten(-1, (-1, SUBRAYS)).gather(-2, self.index[..., None].expand(shape))

    def put(self, values: Tensor, whole: Tensor) -> Tensor:
        """``whole`` with the band's rays replaced."""
        return whole.scatter(-1, self.index.expand_as(values), torch.where(self.present, values, self.take(whole)))
