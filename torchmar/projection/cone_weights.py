"""FDK's weight for each ray (Feldkamp, Davis and Kress 1984), from the pose of each view."""

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, poses
from torchmar.projection.redundancy import ray_weights
from torchmar.support.tensors import Constants


class ConeWeights(nn.Module):
    """``Δb · share · R cos γ cos κ / (D Δu)``, in 1/cm, made for a few views at a time.

    γ and κ are a ray's fan and cone angles. R is the source's distance from the z axis and D from the detector, and Δu
    the level width of a bin. The share of its line is that of the fan beam's ray at γ.
    """

    def __init__(self, beam: ConeBeam) -> None:
        super().__init__()
        view = poses.frames(beam.vectors(), beam.rows, beam.bins)
        radius, distance = np.linalg.norm(view.source[:, :2], axis=1), np.linalg.norm(view.normal, axis=1)
        inward, up = -view.source * [1, 1, 0] / radius[:, None], np.broadcast_to([0.0, 0.0, 1.0], view.source.shape)
        sideways = np.cross(up, inward) * (1 if beam.reverse_bins else -1)  # the way that bins count
        level = view.across - view.down * (view.across[:, 2] / view.down[:, 2])[:, None]
        spacing = np.linalg.norm(level if beam.detector == "flat" else view.across[:, :2], axis=1)
        self._rows, self._bins, self._curved = beam.rows, beam.bins, beam.detector == "arc"
        self._alike = beam.poses is None
        vectors = np.stack([view.normal, view.across, view.down], axis=1) @ np.stack([inward, sideways, up], axis=2)
        pitch = np.linalg.norm(view.across, axis=1) / distance
        self._constants = Constants(
            {
                "frames": np.hstack([vectors, np.stack([view.foot_bin, view.foot_row, pitch], axis=1)[:, None]]),
                "shares": ray_weights(beam.fan()) * (10 * radius / (distance * spacing))[:, None],
            }
        )

    def forward(self, projections: Tensor, views: slice) -> Tensor:
        constant = self._constants.like(projections)
        frames = constant["frames"][:1] if self._alike else constant["frames"][views]
        normal, across, down, (foot_bin, foot_row, pitch) = frames.permute(1, 2, 0)[..., None, None]
        u = torch.arange(self._bins, device=frames.device) - foot_bin
        v = torch.arange(self._rows, device=frames.device)[:, None] - foot_row
        if self._curved:
            normal, u = normal * (u * pitch).cos(), (u * pitch).sin() / pitch
        inward, sideways, up = normal + u * across + v * down
        return projections * (inward * (inward**2 + sideways**2 + up**2).rsqrt()) * constant["shares"][views, None]
