"""Pairs with and without metal for learned MAR, as PyTorch ``Dataset``s. See docs/datasets.md.

An item is a dict of tensors. Images are ``(H, W)`` in 1/cm, and sinograms ``(views, bins)`` are water-corrected line
integrals. All are float32, but for the boolean ``trace``.

- ``sinogram`` is the scan with metal, and ``uncorrected`` its FBP.
- ``mask`` is each pixel's share of metal, and ``trace`` is true for the rays through it.
- ``li_sinogram`` is interpolated across the trace, and ``li_image`` is its FBP.
- ``truth`` is the slice without metal.

A set's ``scanner`` describes all its sinograms, and ``names`` has a name for each item.
"""

from torchmar.datasets.scores import Scores
from torchmar.datasets.simulated import SimulatedPairs
from torchmar.datasets.syndeeplesion import SynDeepLesion

__all__ = ["Scores", "SimulatedPairs", "SynDeepLesion"]
