"""How much of the body an uncertainty map marks, and the warning when that is much."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.methods.base import Result
from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.preprocess.levels import Levels

_BODY_HU = -500.0
_MUCH = 0.1  # of the body in a slice


class Extent(NamedTuple):
    """Of one slice, without its metal."""

    uncertain_cm2: float
    body_cm2: float

    @property
    def share(self) -> float:
        return self.uncertain_cm2 / (self.body_cm2 or 1)


def in_hu(uncertainty: np.ndarray, levels: Levels | None) -> np.ndarray:
    """From the data's own units."""
    return uncertainty if levels is None else uncertainty / levels.per_hu


def extents_of(result: Result, pixel_mm: float, levels: Levels | None) -> tuple[Extent, ...]:
    """One for each slice, or none without a map. The body is what is denser than air, with all that it encloses."""
    if result.uncertainty is None:
        return ()
    extents = []
    for at in np.ndindex(result.image.shape[:-2]):
        dense = result.image[at].cpu().numpy() > (levels.from_hu(_BODY_HU) if levels else _BODY_HU)
        air, _ = ndimage.label(np.pad(~dense, 1, constant_values=True))  # several times faster than binary_fill_holes
        body = air[1:-1, 1:-1] != air[0, 0]
        if result.metal is not None:
            body &= result.metal[at].cpu().numpy() == 0
        uncertain = body & (in_hu(result.uncertainty[at].cpu().numpy(), levels) > UNCERTAIN_HU)
        extents.append(Extent(*(int(np.count_nonzero(each)) * (pixel_mm / 10) ** 2 for each in (uncertain, body))))
    return tuple(extents)


def summary(extents: Mapping[int, Extent], slice_mm: float | None) -> dict[str, Any]:
    """For ``run.json``, from the extents by their slices' numbers. There must be some."""
    worst = max(extents, key=lambda number: extents[number].share)
    of_worst = {"area_cm2": round(extents[worst].uncertain_cm2, 3), "share_of_body": round(extents[worst].share, 4)}
    if list(extents) == [0]:
        return of_worst
    total = Extent(*map(sum, zip(*extents.values(), strict=True)))
    return {
        "volume_cm3": slice_mm and round(total.uncertain_cm2 * slice_mm / 10, 3),
        "share_of_body": round(total.share, 4),
        "worst_slice": {"number": worst, **of_worst},
    }


def warnings_on(extents: Mapping[int, Extent], slice_mm: float | None = None) -> list[str]:
    """One for all slices together, if any is much in doubt."""
    if not (count := sum(each.share > _MUCH for each in extents.values())):
        return []
    whole = summary(extents, slice_mm)
    worst = whole.get("worst_slice", whole)
    extent = f"{worst['share_of_body']:.0%} of the body ({worst['area_cm2']:.1f} cm²)"
    if worst is not whole:
        volume = f"{whole['volume_cm3']:.1f} cm³, with " if slice_mm else ""
        extent = (
            f"{volume}over {_MUCH:.0%} of the body in {count} slice(s), at most {extent} in slice {worst['number']}"
        )
    return [f"the image is uncertain by over {UNCERTAIN_HU:g} HU in {extent}; see the uncertainty map"]
