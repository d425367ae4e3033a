"""NXtomo's ``image_key``, which says of each frame in one array what it shows."""

from dataclasses import dataclass

import numpy as np

from torchmar.io.arrays.stored import StoredArray
from torchmar.support.errors import InputError

PROJECTION, FLAT, DARK, INVALID, ALIGNMENT = 0, 1, 2, 3, -1
FIELD_KEYS = {"flat": FLAT, "dark": DARK}


@dataclass(frozen=True, eq=False)
class ImageKey:
    keys: np.ndarray

    @classmethod
    def read(cls, key: StoredArray | None, control: StoredArray | None) -> "ImageKey | None":
        """``image_key_control`` is ``image_key`` with -1 for alignment frames, which are projections in the other."""
        lists = [np.ravel(array.whole()).astype(int) for array in (key, control) if array is not None]
        if not lists:
            return None
        if len(lists[0]) != len(lists[-1]):
            raise InputError("its image_key and image_key_control differ in length; export it again")
        keys = np.where(lists[-1] == PROJECTION, lists[0], lists[-1])
        keys[keys == 255] = ALIGNMENT  # stored without a sign
        if unknown := set(keys.tolist()) - {PROJECTION, FLAT, DARK, INVALID, ALIGNMENT}:
            raise InputError(f"its image_key holds {min(unknown)}, and NXtomo's keys are 0 to 3; export it again")
        return cls(keys)

    def of(self, key: int) -> np.ndarray:
        return np.flatnonzero(self.keys == key)

    def among(self, views: int) -> np.ndarray:
        """Which of a scanner's views the projections are. The scanner may count invalid frames among its own."""
        if len(self.of(PROJECTION)) == views:
            return np.arange(views)
        planned = self.keys[np.isin(self.keys, (PROJECTION, INVALID))]
        if len(planned) == views and len(self.of(PROJECTION)):
            return np.flatnonzero(planned == PROJECTION)
        raise InputError(
            f"by its image_key {self.described()}, but the scanner has {views} views; "
            f"set views = {len(self.of(PROJECTION))}"
        )

    def described(self) -> str:
        words = {PROJECTION: "projections", FLAT: "flat", DARK: "dark", INVALID: "invalid", ALIGNMENT: "for alignment"}
        counts = (f"{len(self.of(key))} {word}" for key, word in words.items() if key in self.keys)
        return f"the {len(self.keys)} frames are {', '.join(counts)}"
