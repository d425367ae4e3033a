"""Scores of an image against its truth. They take NumPy arrays or tensors, return floats, and pass no gradients."""

from torchmar.metrics.measures import dice, psnr, rmse, ssim
from torchmar.metrics.protocols import aapm, score, syndeeplesion

__all__ = ["aapm", "dice", "psnr", "rmse", "score", "ssim", "syndeeplesion"]
