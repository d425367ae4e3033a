"""Scores of an image against its truth. They take NumPy arrays or tensors, return numbers, and pass no gradients."""

from torchmar.metrics.measures import dice, psnr, rmse, ssim
from torchmar.metrics.protocols import aapm, flags, score, syndeeplesion

__all__ = ["aapm", "dice", "flags", "psnr", "rmse", "score", "ssim", "syndeeplesion"]
