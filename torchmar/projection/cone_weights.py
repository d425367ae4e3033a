"""FDK's weight for each ray (Feldkamp, Davis and Kress 1984), from the pose of each view."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchmar.geometry import ConeBeam, FanBeam, poses
from torchmar.projection.redundancy import ray_weights
from torchmar.support.tensors import Constants


class ConeWeights(nn.Module):
    """Multiplies projections by ``Δb · share · R cos γ cos κ / (D Δu)``, in 1/cm. It holds nothing for each ray.

    γ and κ are a ray's fan and cone angles. R is the source's distance from the z axis and D from the detector, and Δu
    the level width of a bin. The share of its line is that of a fan beam's ray at γ.
    """

    def __init__(self, beam: ConeBeam) -> None:
        super().__init__()
        view = poses.frames(beam.vectors(), beam.rows, beam.bins)
        radius, distance = np.linalg.norm(view.source[:, :2], axis=1), np.linalg.norm(view.normal, axis=1)
        inward, up = -view.source * [1, 1, 0] / radius[:, None], np.broadcast_to([0.0, 0.0, 1.0], view.source.shape)
        fan = beam.fan().replace(reverse_bins=beam.reverse_bins != (abs(beam.tilt_deg) > 90))
        sideways = np.cross(up, inward) * (1 if fan.reverse_bins else -1)  # the way that bins count
        axes = np.stack([inward, sideways, up], axis=2)
        vectors = np.stack([view.normal, view.across, view.down], axis=1) @ axes
        foot = np.stack([view.foot_bin, view.foot_row, np.linalg.norm(view.across, axis=1) / distance], axis=1)
        level = view.across - view.down * (view.across[:, 2] / view.down[:, 2])[:, None]

        self._rows, self._bins, self._curved = beam.rows, beam.bins, beam.detector == "arc"
        self._alike = beam.poses is None
        frames = np.hstack([vectors, foot[:, None]])
        square = self._alike and not beam.tilt_deg
        fan = fan if square else self._common_fan(fan, frames)
        shares = ray_weights(fan)
        self.even = bool(np.ptp(shares, axis=1).max() < 1e-12)  # a full turn, with a centred detector
        shares, self._by_angle = shares[:, :1] if self.even else shares, not (self.even or square)
        self._central_bin, self._per_radian = fan.central_bin, fan.source_to_detector_mm / fan.bin_mm
        scale = 10 * radius / (distance * np.linalg.norm(level, axis=1))
        self._constants = Constants({"frames": frames, "shares": shares * scale[:, None]})

    def forward(self, projections: Tensor, views: slice, rows: slice) -> Tensor:
        constant, device = self._constants.like(projections), projections.device
        frames, shares = constant["frames"][slice(1) if self._alike else views], constant["shares"][views, None]
        inward, sideways, up = self._rays(
            frames, torch.arange(self._rows, device=device)[rows], torch.arange(self._bins, device=device)
        )
        if self._by_angle:
            last = shares.shape[-1] - 1
            position = (self._central_bin + self._per_radian * self._turn(inward, sideways)).clamp(0, last)
            whole = position.floor().clamp(max=last - 1)
            index, shares = whole.long().expand(len(shares), -1, -1), shares.expand(-1, whole.shape[1], -1)
            shares = shares.gather(2, index).lerp(shares[..., 1:].gather(2, index), position - whole)
        return projections * (inward * (inward * inward + sideways * sideways + up * up).rsqrt() * shares)

    def _rays(self, frames: Tensor, rows: Tensor, bins: Tensor) -> Tensor:
        """``(3, views, rows, bins)``: from the source to some pixels; towards the z axis, sideways and up."""
        normal, across, down, (foot_bin, foot_row, pitch) = frames.permute(1, 2, 0)[..., None, None]
        u = bins - foot_bin
        if self._curved:
            normal, u = normal * (u * pitch).cos(), (u * pitch).sin() / pitch
        return normal + u * across + (rows[:, None] - foot_row) * down

    def _turn(self, inward: Tensor, sideways: Tensor) -> Tensor:
        """γ on an arc, and tan γ on a flat detector."""
        return sideways.atan2(inward) if self._curved else sideways / inward

    def _common_fan(self, fan: FanBeam, frames: np.ndarray) -> FanBeam:
        """The part of the fan that every row of every view sees, so that shares fall to 0 before any row ends."""
        ends = (torch.tensor([0, count - 1], device="cpu") for count in (self._rows, self._bins))
        turns = self._turn(*self._rays(torch.from_numpy(frames), *ends)[:2]) * (fan.source_to_detector_mm / fan.bin_mm)
        before, after = max(-float(turns[..., 0].max()), 0), max(float(turns[..., 1].min()), 0)
        return fan.replace(bins=max(math.ceil(before + after + 1 - 1e-6), 2), center_bin=before)
