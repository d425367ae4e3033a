"""A run's TensorBoard events."""

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from torchmar.report.metrics import Truth, figures
from torchmar.report.pictures import window
from torchmar.solvers import Iteration

_PICTURES_IN_STAGE = 8  # encoding one takes as long as several subsets
_MASKS = ("metal", "trace")


class TensorBoardLog:
    """A solver's callback that writes the scalars of every iteration, and some of the iterates. Images are in HU.

    It replaces the events of an earlier run in the same folder, which TensorBoard would draw over its own.
    """

    def __init__(self, folder: Path, tables: Mapping[str, Mapping[str, Any]], truth: Truth | None = None) -> None:
        for events in folder.glob("events.out.tfevents.*.torchmar"):
            events.unlink()
        self._writer, self._truth = SummaryWriter(str(folder), flush_secs=2, filename_suffix=".torchmar"), truth
        for name, table in tables.items():
            rows = (f"| {key} | {_brief(value)} |" for key, value in table.items())
            self._writer.add_text(f"parameters/{name}", "\n".join(["| key | value |", "|---|---|", *rows]), 0)

    def __call__(self, iteration: Iteration) -> None:
        stage, number = iteration.stage, iteration.number
        for name, value in figures(iteration, self._truth).items():
            self._writer.add_scalar(f"{stage}/{name}", value, number)
        if number in (1, iteration.total) or number % max(iteration.total // _PICTURES_IN_STAGE, 1) == 0:
            self._writer.add_image(f"{stage}/iterate", window(iteration.image.cpu().numpy()), number, dataformats="HW")

    def slices(self, facts: Mapping[int, Mapping[str, Any]]) -> None:
        """What each slice came to. The step is the slice's number."""
        for number, each in facts.items():
            scalars = {"seconds": each["seconds"], "metal_pixels": each["metal_pixels"], **each["errors"]}
            for name, value in scalars.items():
                if value is not None:
                    self._writer.add_scalar(f"result/{name}", value, number)

    def pictures(self, images: Mapping[str, np.ndarray]) -> None:
        for name, image in images.items():
            grey = window(image, (0, 1)) if name in _MASKS else window(image)
            self._writer.add_image(f"result/{name}", grey, 0, dataformats="HW")

    def close(self) -> None:
        self._writer.close()


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(value) > 2:
        return f"{len(value)} values"
    return html.escape(str(value)).replace("|", "&#124;").replace("](", "]&#40;").replace("\n", " ")
