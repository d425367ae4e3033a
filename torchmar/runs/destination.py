"""A job's folder: whether it may be used, and when what an earlier run left there goes."""

from collections.abc import Iterable
from pathlib import Path

from torchmar.io import folders
from torchmar.io.inputs import Item
from torchmar.runs import earlier
from torchmar.runs.ledger import unfinished_job
from torchmar.support.errors import InputError


class Destination:
    """``inputs`` are the source and every other file that is read. A folder that ``job`` left is taken up again."""

    def __init__(self, out: Path, items: list[Item], inputs: Iterable[Path], job: str, *, overwrite: bool) -> None:
        self._out, self._old = out, earlier.earlier_results(out)
        exports = {Path(): ()} | {item.place: item.exports for item in items}
        self.taken = [path for place, names in exports.items() for path in folders.results_in(out / place, names)]
        doomed = {path.resolve() for paths in (self.taken, *self._old.values(), [out]) for path in paths}
        doomed |= {path.parent for path in doomed if path.parent.name == folders.DICOM_METAL}  # as a --metal-mask
        if not doomed.isdisjoint(path.resolve() for path in inputs):
            raise InputError(f"results in {out} would replace or mix with the input; choose another --out")
        stopped = unfinished_job(out)
        if stopped not in (None, job) and not overwrite:
            raise InputError(
                f"{out} holds an unfinished run of another input or other settings; "
                "repeat its command to finish it, choose another --out, or add --overwrite"
            )
        self.overwrite = overwrite or stopped is not None

    def spare(self, place: Path) -> None:
        """For a stack that this same job finished before it stopped."""
        self._old.pop(self._out / place, None)

    def clear(self) -> None:
        """For when there are new results to take their place."""
        while self._old:
            folder = next(iter(self._old))
            earlier.remove(folder, self._old.pop(folder), self._out)
