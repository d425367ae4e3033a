"""Choosing rays: some of the views, and in each the bins near the trace.

Here a view is one line of rays. In a cone beam that is the detector's rows, end to end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.methods.auto.patches import SUBRAYS
from torchmar.support.filters import dilate

_BAND = {1: 20, 2: 4}  # pixels on each side of the trace, on a detector with so many axes
_BAND_ROWS = 1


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


class Band(NamedTuple):
    """The rays of some views that lie near the trace, packed to the left of ``(N, views, width)``.

    ``present`` marks the places that hold a ray, and ``inside`` those of them whose reading counts.
    """

    place: Tensor
    present: Tensor
    inside: Tensor
    detector: tuple[int, ...]  # its shape

    @classmethod
    def around(cls, trace: Tensor, measured: Tensor, heard: Tensor) -> "Band":
        """``trace`` has the detector's own shape."""
        detector = trace.shape[2:]
        near = dilate(trace, _BAND[len(detector)], dims=(-1,))
        near = dilate(near, _BAND_ROWS * (len(detector) - 1), dims=(-2,)).flatten(2) & measured
        place = (~near).to(torch.uint8).argsort(dim=-1, stable=True)[..., : int(near.sum(-1).max())].contiguous()
        return cls(place, near.gather(-1, place), (near & heard).gather(-1, place), tuple(detector))

    def of_views(self, views: slice) -> "Band":
        return Band(self.place[:, views], self.present[:, views], self.inside[:, views], self.detector)

    def take(self, rays: Tensor) -> Tensor:
        """From whole views, or from anything that broadcasts to them."""
        shape = (*rays.shape[:-3], *self.place.shape[:-1], -1)
        return rays.expand(shape).gather(-1, self.place.expand(shape))

    def take_subrays(self, subrays: Tensor) -> Tensor:
        """From a subdivided detector to ``(..., width, SUBRAYS)``, or to ``SUBRAYS``² in a cone beam, row by row."""
        if len(self.detector) == 1:
            shape = (*subrays.shape[:-1], -1, SUBRAYS)
            return subrays.unflatten(-1, (-1, SUBRAYS)).gather(-2, self.place[..., None].expand(shape))
        bins, steps = self.detector[1], torch.arange(SUBRAYS, device=subrays.device)
        first = SUBRAYS * (self.place + self.place // bins * (bins * (SUBRAYS - 1)))
        places = (first[..., None] + (steps[:, None] * SUBRAYS * bins + steps).flatten()).flatten(-2)
        return subrays.flatten(-2).gather(-1, places.expand(*subrays.shape[:-2], -1)).unflatten(-1, (-1, SUBRAYS**2))

    def put(self, values: Tensor, whole: Tensor) -> Tensor:
        """``whole`` with the band's rays replaced."""
        return whole.scatter(-1, self.place.expand_as(values), torch.where(self.present, values, self.take(whole)))
