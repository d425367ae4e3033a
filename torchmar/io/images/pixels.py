"""Between an image file's stored values and HU."""

import numpy as np


def corrected_already(by: str) -> str:
    """The warning for an image whose header says so."""
    return (
        f"by its header, {by} has reduced this image's metal artifact already, and a second correction can "
        "damage it; give the uncorrected image if you have it"
    )


def rescaled(stored: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """A file's pixel values in HU."""
    if stored.itemsize <= 2 and stored.dtype.kind != "f" and slope == 1 and np.float32(intercept) == float(intercept):
        return np.add(stored, np.float32(intercept), dtype=np.float32, order="C")  # the same values, sooner
    return np.ascontiguousarray(stored.astype(float) * slope + intercept, np.float32)


def highest_hu(dtype: np.dtype, slope: float, intercept: float) -> float:
    """That a stored value of this type can stand for."""
    if dtype.kind == "f":
        return np.inf
    return max(end * float(slope) + float(intercept) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))


def requantised(
    stored: np.ndarray, hu: np.ndarray, slope: float, intercept: float, bits: int | None = None
) -> np.ndarray:
    """The values that stand for ``hu`` in ``stored``'s type. Pixels that were not corrected keep their bits."""
    kept = (hu == rescaled(stored, slope, intercept)) | np.isnan(hu)
    if kept.all():
        return stored
    values = (hu.astype(float) - intercept) / slope
    if stored.dtype.kind != "f":
        span = 2 ** (bits or 8 * stored.itemsize)
        lowest = -span // 2 if stored.dtype.kind == "i" else 0
        values = np.rint(values).clip(lowest, lowest + span - 1)
    return np.where(kept, stored, np.where(kept, 0, values).astype(stored.dtype))
