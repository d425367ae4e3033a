"""Raw views that can be indexed as an array is, with the flat and dark fields that lie beside them applied."""

import numpy as np

from torchmar.io.projections.raw import RawViews


class FlattenedViews:
    """With a flat field they are shares of the beam, and NaN where that is dead."""

    def __init__(self, raw: RawViews) -> None:
        self._raw, self.shape = raw, raw.shape
        flat, dark = raw.mean_field("flat"), raw.mean_field("dark")
        self._dark = 0 if dark is None else dark
        self._air = 1 if flat is None else np.where(flat > self._dark, flat - self._dark, np.nan)

    def __getitem__(self, number: int) -> np.ndarray:
        return (self._raw.read([number])[0] - self._dark) / self._air
