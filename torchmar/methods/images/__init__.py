"""Correcting reconstructed images, whose sinograms are lost.

Whatever went wrong in the scanner went wrong on rays through the metal. So an image is ``clip(x + FBP(e))``, for the
tissue x and an error e that is zero outside the metal trace. Images here are single slices ``(H, W)`` in HU.
"""

from torchmar.methods.images.correct import check_size, correct_image, correct_slice

__all__ = ["check_size", "correct_image", "correct_slice"]
