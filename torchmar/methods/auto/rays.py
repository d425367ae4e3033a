"""Choosing rays: the scans of a batch that have metal, some of their views, and in each the bins near the trace.

Here a view is one line of rays. In a cone beam that is the detector's rows, end to end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmar.kernels.filters import dilate

ALL_VIEWS = slice(0, None, 1)
SUBRAYS = 2  # across each bin, and each row: one for each of the implants' fine pixels


class Subset:
    """The scans of a batch that ``mask`` ``(N,)`` marks. ``tensor[index]`` picks them, without a copy if it is all."""

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask
        self._numbers = mask.nonzero()[:, 0]
        self.any = len(self._numbers) > 0
        self.all = len(self._numbers) == len(mask)
        self.index = slice(None) if self.all else self._numbers

    def merged(self, whole: Tensor, part: Tensor) -> Tensor:
        """``whole``, with ``part`` for these scans."""
        return part if self.all else whole.index_copy(0, self._numbers, part)

    def among_zeros(self, part: Tensor) -> Tensor:
        return part if self.all else self.merged(part.new_zeros(len(self.mask), *part.shape[1:]), part)


class Rays(NamedTuple):
    """Some whole views ``(N, views, bins)``. Line integrals are at the reference energy."""

    views: slice
    readings: Tensor  # water-corrected
    trace: Tensor
    tissue: Tensor  # the image's line integrals
    bone: Tensor  # the part of them that is bone
    hardened: Tensor  # what a scan without metal would read: the tissue, and bone's hardening
    reference: Tensor  # the tissue before any ray through metal was used; the difference from it is the drift

    def every(self, stride: int, first: int) -> "Rays":
        views = slice(self.views.start + first * self.views.step, None, stride * self.views.step)
        return Rays(views, *(each[:, first::stride] for each in self[1:]))

    def of_scans(self, scans: Tensor | slice) -> "Rays":
        return Rays(self.views, *(each[scans] for each in self[1:]))

    def detached(self) -> "Rays":
        return Rays(self.views, *(each.detach() for each in self[1:]))


class Band(NamedTuple):
    """The rays of some views that lie near the trace, packed to the left of ``(N, views, width)``."""

    place: Tensor  # each ray's index in its view
    occupied: Tensor  # false on the padding to the right
    valid: Tensor  # occupied, and not a reading that is to be ignored
    detector: tuple[int, ...]  # its shape

    @classmethod
    def around(cls, trace: Tensor, measured: Tensor, valid: Tensor, margins: tuple[int, ...]) -> "Band":
        """``trace`` has the detector's own shape, and there is a margin for each of its axes."""
        near = trace
        for dim, margin in enumerate(margins, 2):
            near = dilate(near, margin, dims=(dim,))
        near = near.flatten(2) & measured
        place = (~near).to(torch.uint8).argsort(dim=-1, stable=True)[..., : int(near.sum(-1).max())].contiguous()
        return cls(place, near.gather(-1, place), (near & valid).gather(-1, place), tuple(trace.shape[2:]))

    def of_views(self, views: slice) -> "Band":
        return Band(self.place[:, views], self.occupied[:, views], self.valid[:, views], self.detector)

    def take(self, rays: Tensor) -> Tensor:
        """From whole views, or from anything that broadcasts to them."""
        shape = (*rays.shape[:-3], *self.place.shape[:-1], -1)
        return rays.expand(shape).gather(-1, self.place.expand(shape))

    def take_each(self, *rays: Tensor) -> tuple[Tensor, ...]:
        """Off the CPU they are stacked first, which copies whole views but saves launches."""
        if self.place.is_cpu:
            return tuple(self.take(each).to(rays[0].dtype) for each in rays)
        return self.take(torch.stack(torch.broadcast_tensors(*rays))).unbind()

    def take_subrays(self, subrays: Tensor) -> Tensor:
        """From a subdivided detector to ``(..., width, SUBRAYS)``, or to ``SUBRAYS``² in a cone beam, row by row."""
        if len(self.detector) == 1:
            shape = (*subrays.shape[:-1], -1, SUBRAYS)
            return subrays.unflatten(-1, (-1, SUBRAYS)).gather(-2, self.place[..., None].expand(shape))
        bins = self.detector[1]
        steps = torch.arange(SUBRAYS, device=subrays.device)
        first = SUBRAYS * (self.place + self.place // bins * (bins * (SUBRAYS - 1)))
        places = (first[..., None] + (steps[:, None] * SUBRAYS * bins + steps).flatten()).flatten(-2)
        return subrays.flatten(-2).gather(-1, places.expand(*subrays.shape[:-2], -1)).unflatten(-1, (-1, SUBRAYS**2))

    def put_(self, values: Tensor, whole: Tensor) -> Tensor:
        """Replaces the band's rays in ``whole``, in place."""
        return whole.scatter_(-1, self.place.expand_as(values), torch.where(self.occupied, values, self.take(whole)))
