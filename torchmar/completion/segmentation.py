"""Finding the metal."""

from torch import Tensor

from torchmar.completion.shadows import Exempt, carve
from torchmar.completion.trace import MetalTrace
from torchmar.kernels.filters import blur, dilate, erode
from torchmar.physics.materials import attenuation
from torchmar.projection import Projector
from torchmar.support.pickling import Operator
from torchmar.support.tensors import is_readable, widen

_UPPER_THRESHOLD = 4 / 3  # times the threshold in HU, which enamel reaches. Even thin titanium peaks above this.
_LINKS = 8  # of 3 pixels each: how far a thin plate may run on from its brightest part
_TITANIUM_HU = 16_000.0  # the most that FBP shows it as
# Shares of the brightest metal in the image:
_STREAKS = 0.05  # below this, its streaks can cover the whole body
_TIPS = 0.22  # the tip of a screw is brighter, though it fills only part of a pixel
# Shares of the brightest pixel nearby:
_RIDGE = 0.45  # just under half the maximum, where a blurred edge lies
_PEAK = 0.6  # higher, to leave out the bloom around a dense marker


class MetalSegmentation(Operator):
    """Water-corrected sinograms ``(..., views, bins)`` to boolean metal masks ``(..., H, W)``.

    A bright streak passes any threshold, but only metal casts a shadow in every direction. So of the bright pixels,
    those are kept whose rays stand well above the interpolated sinogram from each of many directions. Metal too thin
    or light for that is then found by threshold, in an image that is free of the dense metal's streaks. The mask is a
    decision, and so a constant for autograd. In a cone beam it maps projections to volumes.

    Args:
        threshold_hu: nothing darker is metal, but for small holes within it.
        water_per_cm: the value that is 0 HU. By default, water at 70 keV.
    """

    def __init__(
        self, projector: Projector, *, threshold_hu: float = 3000.0, water_per_cm: float | None = None
    ) -> None:
        super().__init__()
        self.projector = projector
        self.threshold_hu = threshold_hu
        self.water_per_cm = water_per_cm or float(attenuation("water"))
        self._build()

    def _derive(self) -> None:
        self.fbp = self.projector.space.inverse()
        self.trace = MetalTrace(self.projector, margin_bins=1)
        levels = self.threshold_hu, self.threshold_hu * _UPPER_THRESHOLD, _TITANIUM_HU
        self._threshold, self._upper, self._light = (self.water_per_cm * (1 + hu / 1000) for hu in levels)

    def _upgrade(self) -> None:
        self.water_per_cm = self._light / 17  # that level was 16,000 HU
        self.threshold_hu = 1000 * (self._threshold / self.water_per_cm - 1)

    def forward(self, sinogram: Tensor, image: Tensor | None = None, *, ignored: Tensor | None = None) -> Tensor:
        """``image`` is the sinogram's FBP, if the caller already has it. ``ignored`` rays need show no shadow."""
        sinogram = widen(sinogram.detach())
        image = self.fbp(sinogram) if image is None else image.detach()
        bright = self._bright(image)
        if is_readable(bright) and not bright.any():
            return bright
        dims = self.projector.grid.dims
        smooth = blur(image, 1.0, dims)
        brightest = smooth.amax(dims, keepdim=True)
        dense = bright & (smooth > _STREAKS * brightest)
        dense = erode(dilate(dense, 2, dims), 2, dims)  # starved metal has dark rings inside
        ridge = (image > _RIDGE * dilate(image, 2, dims)) & (image > _TIPS * brightest)
        light = dilate(image, 3, dims) < self._light
        peak = ridge & ~light & (image > _PEAK * dilate(image, 4, dims))
        thick = carve(self.projector, sinogram, ignored, dense, Exempt(ridge, light, peak))
        # Light metal's streaks are far dimmer than it is, while bone or lung beside it can hide a tip's shadow.
        thick = thick | (bright & light & ridge & (image > brightest / 2))
        rest = self.fbp(self.projector.space.interpolate(sinogram, self.trace(thick)))
        return thick | (self._bright(rest) & (rest > dilate(rest, 2, dims) / 3) & (image > self._threshold))

    def _bright(self, image: Tensor) -> Tensor:
        """Above the threshold, and joined to a pixel that teeth do not reach (a hysteresis threshold)."""
        above, found = image > self._threshold, image > self._upper
        for _ in range(_LINKS):
            found = above & dilate(found, 3, self.projector.grid.dims)
        return found
