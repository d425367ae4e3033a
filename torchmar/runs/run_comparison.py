"""The page of a run's folder. No method runs."""

from pathlib import Path

from torchmar.io.reader import Reader
from torchmar.physics.materials import USUAL_THRESHOLD_HU
from torchmar.report.page import write_page
from torchmar.runs.job import Listener
from torchmar.runs.page_images import PageImages, check_slice
from torchmar.runs.stored_runs import read_run


class RunComparison:
    """Building it reads the run, so a bad folder leaves no page. ``number`` is the only slice to show."""

    def __init__(
        self, folder: Path, number: int | None, original: Path | None, reader: Reader, listener: Listener
    ) -> None:
        self._run = run = read_run(folder, original, reader)
        check_slice(folder, number, run.layout.count)
        self._images = PageImages(run.layout, run.names, run.levels, USUAL_THRESHOLD_HU)
        self._images.add_stored(run.layers_of, number, listener.count)

    def write(self, path: Path) -> None:
        about = self._images.about(self._run.source, self._run.tables, self._run.messages)
        write_page(path, about, self._images.images(), [self._run.panel])
