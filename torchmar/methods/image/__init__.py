"""Correcting reconstructed images, whose sinograms are lost.

Whatever went wrong in the scanner went wrong on rays through the metal. So an image is ``clip(x + FBP(e))``, for the
tissue x and an error e that is zero outside the metal trace. Images here are single slices ``(H, W)`` in HU.

    correct          the entry points; slices has a slice's steps, and keeps their results for its neighbours
    scale, outline   clipped and padded pixels, and the metal's mask
    virtual          the virtual scan, and the trace in it
    streaks          how strong the streaks are
    coarse_to_fine   the estimate of e: by model, then by iteration, with a prior from the neighbours

A constant whose comment derives it from nothing was tuned on the development images of docs/images.md.
"""

from torchmar.methods.image.correct import check_size, correct_image, correct_slice

__all__ = ["check_size", "correct_image", "correct_slice"]
