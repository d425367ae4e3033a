"""The Numba back end: vector kernels for float32 where they suit the processor and the views, else plain ones."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout
from torchmar.geometry.rays import detector, pixel_table, ray_table, step_lengths_cm
from torchmar.kernels.lanes import CAN_LOOK_UP
from torchmar.projection.backends.cpu import packets, plain, quarters, tiles

_SPARSE = 1 / 8  # of the pixels: with fewer filled, as by bone or metal, skipping zeros gains more than quarters do


def _has_lanes(tensor: Tensor) -> bool:
    return CAN_LOOK_UP and tensor.dtype == torch.float32


def _has_quarters(tensor: Tensor, layout: Layout, views: slice) -> bool:
    return tensor.dtype == torch.float32 and quarters.suits(layout, views)


def _is_sparse(image: Tensor) -> bool:
    sample = image.numpy()[::7, ::7]
    return int(np.count_nonzero(sample)) < _SPARSE * sample.size


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    if _has_quarters(images, layout, views):
        kernels = [packets if CAN_LOOK_UP and _is_sparse(image) else quarters for image in images]
        if len(set(kernels)) == 1:
            return kernels[0].project(images, layout, views)
        return torch.cat([own.project(image[None], layout, views) for own, image in zip(kernels, images, strict=True)])
    if _has_lanes(images):
        return packets.project(images, layout, views)
    rays = np.ascontiguousarray(ray_table(layout)[views])
    out = images.new_zeros(len(images), *rays.shape[:2])
    for image, sinogram in zip(images, out.numpy(), strict=True):
        for axis, plane in enumerate((image, image.T)):
            plain.project(pad(plane, (1, 1)).contiguous().numpy(), axis, rays, sinogram)
        sinogram *= step_lengths_cm(layout, sinogram.dtype.type)[views]
    return out


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    if _has_quarters(sinograms, layout, views):
        return quarters.project_adjoint(sinograms, layout, views)
    if _has_lanes(sinograms) and tiles.suits(layout, joseph=True):
        return tiles.project_adjoint(sinograms, layout, views)
    (height, width), rays = layout.grid.size, np.ascontiguousarray(ray_table(layout)[views])
    planes = [sinograms.new_zeros(len(sinograms), *shape) for shape in ((height, width + 2), (width, height + 2))]
    for item, sinogram in enumerate(sinograms.numpy()):
        values = sinogram * step_lengths_cm(layout, sinogram.dtype.type)[views]
        for axis, plane in enumerate(planes):
            plain.project_adjoint(values, axis, rays, plane[item].numpy())
    return planes[0][..., 1:-1] + planes[1][..., 1:-1].mT


def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    if _has_lanes(sinograms) and tiles.suits(layout, joseph=False):
        return tiles.backproject(sinograms, layout, views)
    pixels = np.ascontiguousarray(pixel_table(layout)[views])
    out = sinograms.new_zeros(len(sinograms), *layout.grid.size)
    for padded, image in zip(pad(sinograms, (1, 1)).numpy(), out.numpy(), strict=True):
        plain.backproject(padded, pixels, (*detector(layout), layout.inverse_square), image)
    return out


def backproject_adjoint(images: Tensor, layout: Layout, views: slice) -> Tensor:
    pixels = np.ascontiguousarray(pixel_table(layout)[views])
    out = images.new_zeros(len(images), len(pixels), layout.beam.bins + 2)
    for image, padded in zip(images.numpy(), out.numpy(), strict=True):
        plain.backproject_adjoint(image, pixels, (*detector(layout), layout.inverse_square), padded)
    return out[..., 1:-1]
