"""What the data sets share: an item's keys, and working out those that a set does not store."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchmar.completion import LI, MetalTrace
from torchmar.methods.settings import Settings
from torchmar.physics.materials import attenuation
from torchmar.physics.scan import Scanner
from torchmar.projection import FBP, Projector

KEYS = ("sinogram", "trace", "li_sinogram", "li_image", "uncorrected", "mask", "truth")
Pair = dict[str, Tensor]


class Metal(NamedTuple):
    """An item's metal, as its data set scores it."""

    left_out: np.ndarray  # the mask of ``metrics.syndeeplesion``
    area_mm2: float


class Pairs(Dataset[Pair], abc.ABC):
    scanner: Scanner
    names: list[str]
    _margin_bins: int  # of a trace

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Pair:
        item = {key: torch.as_tensor(each) for key, each in self._arrays(range(len(self))[index]).items()}
        trace, fbp = _operators(self.scanner, self._margin_bins)
        item["trace"] = item["trace"] != 0 if "trace" in item else trace(item["mask"])
        if "li_sinogram" not in item:
            item["li_sinogram"] = LI()(item["sinogram"], item["trace"])
        for image, sinogram in {"uncorrected": "sinogram", "li_image": "li_sinogram"}.items():
            if image not in item:
                item[image] = fbp(item[sinogram])
        return {key: item[key] for key in KEYS}

    @property
    def _water_per_cm(self) -> float:
        """The value that is 0 HU in the items' images."""
        return self.scanner.data.water_per_cm or float(attenuation("water", self.scanner.data.reference_kev))

    @abc.abstractmethod
    def _arrays(self, index: int) -> dict[str, Any]:
        """``sinogram``, ``mask`` and ``truth``, and any other keys that the set has, in float32."""

    def _metal(self, index: int, mask: np.ndarray) -> Metal:
        return Metal(mask, float(mask.sum()) * self.scanner.image.pixel_mm**2)


@functools.lru_cache(maxsize=4)
def _operators(scanner: Scanner, margin_bins: int) -> tuple[MetalTrace, FBP]:
    projector = Projector(scanner.geometry, scanner.image)
    return MetalTrace(projector, margin_bins=margin_bins), FBP(projector, window=Settings().window)
