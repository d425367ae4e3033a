"""The order of files by the numbers in their names."""

import collections
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def pattern(path: Path) -> str:
    """What the names of a series have in common."""
    return _NUMBER.sub("#", path.stem).lower()


class Numbering:
    """Of files with one :func:`pattern`. A number that counts them without a gap goes before any others."""

    def __init__(self, files: Sequence[Path]) -> None:
        texts = zip(*(_NUMBER.findall(path.stem) for path in files), strict=True)
        columns = [column for each in texts for column in _columns(each) if len(set(column)) > 1]
        distinct = [column for column in columns if len(set(column)) == len(files)]
        counting = [column for column in distinct if len(set(np.diff(sorted(column)))) == 1]
        self._numbers = {path: tuple(column[n] for column in counting[:1] or columns) for n, path in enumerate(files)}
        self.files = sorted(files, key=self._numbers.__getitem__)

    def repeated(self) -> tuple[Path, Path] | None:
        pairs = itertools.pairwise(self.files)
        return next(((one, other) for one, other in pairs if self._numbers[one] == self._numbers[other]), None)

    def runs(self) -> list[list[Path]]:
        """Split by every number but the last, as ``scan1_000`` and ``scan2_000`` are."""
        return [list(run) for _, run in itertools.groupby(self.files, lambda path: self._numbers[path][:-1])]

    def gaps(self) -> list[float]:
        """The numbers after which the step is well over the usual one."""
        counter = [numbers[0] for path in self.files if (numbers := self._numbers[path])]
        if len(set(counter)) < len(self.files):  # the first number counts something else
            counter = [numbers[-1] for path in self.files if (numbers := self._numbers[path])]
        if not (steps := [step for step in np.diff(counter) if step > 0]):
            return []
        usual = collections.Counter(sorted(np.round(steps, 6))).most_common(1)[0][0]
        return [one for one, other in itertools.pairwise(counter) if other - one > 1.5 * usual]


def _columns(texts: Sequence[str]) -> list[list[float]]:
    """A hyphen that every name has is no sign, and a point after one and the same number is no decimal point."""
    if all(text[0] == "-" for text in texts):
        texts = [text[1:] for text in texts]
    parts = [text.split(".") for text in texts]
    if all(len(pair) == 2 and pair[0] == parts[0][0] for pair in parts):
        return [[int(pair[1]) for pair in parts]]
    return [[float(text) if "." in text else int(text) for text in texts]]
