"""The metal as a component of its own: each implant is a shape on a finer grid, filled with one material.

It adds ``Σ_k excess_k · shape_k`` to the image, for a shape from 0 to 1 and an attenuation's excess over water's.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.kernels.filters import dilate
from torchmar.methods.auto.patches import Patch
from torchmar.methods.auto.rays import SUBRAYS
from torchmar.methods.auto.tuning import Tuning
from torchmar.projection import Projector
from torchmar.support.tensors import per_item

_MOST_FINE_VOXELS = 1 << 25  # bounds the memory: metal that spreads over more stays on the volume's own grid
_MOST_MATERIALS = 8  # each adds two unknowns to the fit; the smallest of more implants share one
_DENSEST_PER_CM = 200.0  # tantalum


class Implants:
    """The implants of a batch of scans that all have some. They are an estimate, and so a constant for autograd.

    In an image one :class:`Patch` holds them all. In a volume that would be mostly empty, so each has its own.

    Attributes:
        excess_per_cm: ``(K, N)``, by how much each implant attenuates more than water.
        present: ``(K, N)``, whether a scan has a k-th implant.

    Args:
        mask: ``(N, H, W)`` or ``(N, slices, H, W)``, the metal as first found.
        excess: its FBP less water, in 1/cm.
        lightest: the least that an implant's excess can be.
        gain: ``(N,)``, how many times brighter FBP shows metal in this beam than in a clinical one.
    """

    def __init__(
        self, projector: Projector, mask: Tensor, excess: Tensor, tuning: Tuning, *, lightest: float, gain: Tensor
    ) -> None:
        self._tuning = tuning
        self._lightest = lightest
        self._gain = gain
        self._dims = projector.space.dims
        self._fbp_excess = excess
        filled, labels = _label(mask.cpu().numpy(), excess, tuning)
        self._count = int(labels.max())
        groups = _groups(labels, tuning.most_patches)
        finer = SUBRAYS if sum(own.size * SUBRAYS ** len(box) for box, own in groups) <= _MOST_FINE_VOXELS else 1
        self.patches = [Patch(projector, *group, filled, excess, finer, tuning) for group in groups]
        support, total, area = self._by_implant([patch.totals for patch in self.patches], 1)
        self.present = support > 0
        as_read = total / area.clamp_min(1)
        self.excess_per_cm = (as_read / (tuning.hardened_share * gain)).clamp(lightest, _DENSEST_PER_CM)

    def project(self, amounts: Tensor, views: slice) -> Tensor:
        """Line integrals along sub-rays, of the shapes filled with ``amounts`` ``(..., K, N)``."""
        total = None
        for patch in self.patches:
            total = patch.add_rays(total, patch.project(amounts[..., patch.numbers, :], views))
        assert total is not None
        return total

    def paths_cm(self, views: slice) -> tuple[Tensor, Tensor]:
        """``(K, N, views, ...)``: sub-rays' paths through each implant, and their growth as its outline moves out."""
        paths, growth = self._by_implant([patch.add_rays(None, patch.paths_cm(views)) for patch in self.patches], 1)
        return paths, growth

    def adjust(self, log_scale: Tensor, outward: Tensor, fullest: Tensor | None) -> None:
        """Scale each implant's attenuation, and move its outline by so many fine pixels. Both are ``(K, N)``.

        ``fullest`` ``(N, 1, 1)`` is the greatest share of metal in a fine pixel, or ``None`` to keep the shapes solid.
        """
        self.excess_per_cm = (self.excess_per_cm * log_scale.exp()).clamp(self._lightest, _DENSEST_PER_CM)
        for patch in self.patches:
            patch.move(outward[patch.numbers], fullest)

    def reshape(self, residual: Tensor, views: slice, fullest: Tensor | None) -> None:
        """One step of iterative FBP on the weighted residual. ``fullest`` is as in :meth:`adjust`."""
        apparent = self.excess_per_cm * self._gain
        for patch in self.patches:
            patch.reshape(residual, views, apparent[patch.numbers], fullest)

    def shares(self) -> list[tuple[tuple[slice, ...], Tensor]]:
        """Boxes in the images, each with how much of its pixels is metal. Where they overlap, the shares add up."""
        return [(patch.box, patch.share()) for patch in self.patches]

    def state(self) -> list[Tensor]:
        shapes = (each for patch in self.patches for each in (patch.shape, patch.outline, patch.last_move))
        return [self.excess_per_cm, *shapes]

    def restore(self, state: list[Tensor]) -> None:
        self.excess_per_cm = state[0]
        for number, patch in enumerate(self.patches):
            patch.shape, patch.outline, patch.last_move = state[1 + 3 * number : 4 + 3 * number]

    def on_pixels(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """The metal's mask and its excess. A pixel is metal if its share is over half the greatest within two pixels.

        The shapes go from the last fitted ones to the last solid ones as ``misfit`` rises to ``poor_fit``. Solid ones
        come out too large, so the threshold then rises by up to ``edge_bias``. No ray can tell how dense opaque metal
        is, so the excess is capped at FBP's.
        """
        poor = (misfit.flatten() / self._tuning.poor_fit).clamp_max(1)
        shapes = [patch.shape.lerp(patch.outline, per_item(poor, patch.shape)) for patch in self.patches]
        densities = [patch.per_pixel(self.excess_per_cm[patch.numbers]) for patch in self.patches]
        share = self._on_image(shapes).clamp_max(1)
        excess = self._on_image([shape * density for shape, density in zip(shapes, densities, strict=True)])
        level = per_item(0.5 + self._tuning.edge_bias * poor, share)
        return share > level * dilate(share, 2, self._dims), excess.minimum(self._fbp_excess.clamp_min(self._lightest))

    def _by_implant(self, parts: list[Tensor], dim: int) -> Tensor:
        """The sum of what each patch has for its own implants along ``dim``."""
        if len(parts) == 1:
            return parts[0]
        total = parts[0].new_zeros(*parts[0].shape[:dim], self._count, *parts[0].shape[dim + 1 :])
        for patch, part in zip(self.patches, parts, strict=True):
            total[*(slice(None),) * dim, patch.numbers] += part
        return total

    def _on_image(self, parts: list[Tensor]) -> Tensor:
        image = torch.zeros_like(self._fbp_excess)
        for patch, fine in zip(self.patches, parts, strict=True):
            image[patch.box].add_(patch.coarse(fine))
        return image


def _label(masks: np.ndarray, excess: Tensor, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """The masks without holes, and the support of each implant, numbered in each scan by falling size."""
    within = np.zeros((3,) * masks.ndim, bool)  # neighbours within a scan, and none along the batch
    within[1] = True
    axial = within & ndimage.generate_binary_structure(masks.ndim, 1)
    growth = tuning.growth_pixels
    spans = ndimage.find_objects(masks.any(0).view(np.int8))[0]
    near = (slice(None), *(slice(max(span.start - growth, 0), span.stop + growth) for span in spans))
    filled = np.zeros_like(masks)
    filled[near] = ndimage.binary_fill_holes(masks[near], axial)
    grown = ndimage.maximum_filter(filled[near], (1, *(2 * growth + 1 for _ in spans)))
    labels, count = ndimage.label(grown, axial)
    if tuning.other_metal < math.inf:
        labels, count = _by_material(labels, filled[near], excess[near].cpu().numpy(), tuning.other_metal)
    scans = np.array([box[0].start for box in ndimage.find_objects(labels)])
    order = np.lexsort((-np.bincount(labels.ravel())[1:], scans))
    ranks = np.zeros(count + 1, np.int8)
    ranks[1 + order] = np.minimum(1 + np.arange(count) - np.searchsorted(scans[order], scans[order]), _MOST_MATERIALS)
    numbered = np.zeros(masks.shape, np.int8)
    numbered[near] = ranks[labels]
    return filled, numbered


def _by_material(labels: np.ndarray, filled: np.ndarray, excess: np.ndarray, contrast: float) -> tuple[np.ndarray, int]:
    """In a volume, rods join their screws and crowns their posts. So each region's brighter part is set apart."""
    count = int(labels.max())
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        region = labels[box] == number
        peaks = ndimage.maximum_filter(excess[box] * region, (1, 5, 5, 5))
        dim, bright = np.quantile(peaks[region & filled[box]], [0.15, 0.85])
        if bright > contrast * dim > 0:
            count += 1
            labels[box][region & (peaks > math.sqrt(dim * bright))] = count
    return labels, count


def _groups(labels: np.ndarray, most: int) -> list[tuple[tuple[slice, ...], np.ndarray]]:
    """Boxes, each with the labels that belong to it. Of too many, the smallest joins the one that grows least."""
    groups = (labels > 0).astype(np.int16)
    if most > 1:
        count = 0
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            own = labels[box] == number
            pieces, more = ndimage.label(own.any(0), np.ones((3,) * (own.ndim - 1)))
            groups[box] = np.where(own, pieces + count, groups[box])
            count += more
    boxes: dict[tuple[int, ...], tuple[slice, ...]]
    boxes = {(number,): box[1:] for number, box in enumerate(ndimage.find_objects(groups), 1)}

    def joined(*keys: tuple[int, ...]) -> tuple[slice, ...]:
        sides = zip(*(boxes[key] for key in keys), strict=True)
        return tuple(slice(min(each.start for each in side), max(each.stop for each in side)) for side in sides)

    def size(*keys: tuple[int, ...]) -> int:
        return math.prod(side.stop - side.start for side in joined(*keys))

    while len(boxes) > most:
        small = min(boxes, key=size)
        other = min(boxes.keys() - {small}, key=lambda key: (size(small, key) - size(key), key))
        boxes[small + other] = joined(small, other)
        del boxes[small], boxes[other]
    return [(box, labels[:, *box] * np.isin(groups[:, *box], members)) for members, box in boxes.items()]
