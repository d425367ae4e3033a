"""A run's TensorBoard events."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchmar.methods.base import Result
from torchmar.report.metrics import Truth
from torchmar.report.pictures import window
from torchmar.solvers import Iteration

_PICTURES_IN_STAGE = 8  # encoding one takes as long as several subsets


class TensorBoardLog:
    """A solver's callback that writes the scalars of every iteration, and some of the iterates, for one slice."""

    def __init__(self, folder: Path, to_hu: Callable[[Tensor], Tensor], truth: Truth | None = None) -> None:
        self._writer, self._to_hu, self._truth = SummaryWriter(str(folder), flush_secs=2), to_hu, truth

    def __call__(self, iteration: Iteration) -> None:
        stage, number = iteration.stage, iteration.number
        scalars = {name: float(value) for name, value in iteration.scalars.items()}
        for name, value in (scalars | self._errors(iteration.image)).items():
            self._writer.add_scalar(f"{stage}/{name}", value, number)
        if number in (1, iteration.total) or number % max(iteration.total // _PICTURES_IN_STAGE, 1) == 0:
            self._picture(f"{stage}/iterate", window(self._hu(iteration.image)), number)

    def parameters(self, tables: Mapping[str, Mapping[str, Any]]) -> None:
        for name, table in tables.items():
            rows = (f"| {key} | {_brief(value)} |" for key, value in table.items())
            self._writer.add_text(f"parameters/{name}", "\n".join(["| key | value |", "|---|---|", *rows]), 0)

    def result(self, result: Result) -> None:
        for name, value in self._errors(result.image).items():
            self._writer.add_scalar(f"result/{name}", value, 0)
        for name, image in (("image", result.image), ("prior", result.prior)):
            if image is not None:
                self._picture(f"result/{name}", window(self._hu(image)), 0)
        for name, mask in (("metal", result.metal), ("trace", result.trace)):
            if mask is not None:
                self._picture(f"result/{name}", window(mask.float().cpu().numpy(), (0, 1)), 0)

    def close(self) -> None:
        self._writer.close()

    def _hu(self, image: Tensor) -> np.ndarray:
        return self._to_hu(image.detach()).cpu().numpy()

    def _errors(self, image: Tensor) -> dict[str, float]:
        return {} if self._truth is None else self._truth.errors(self._hu(image))

    def _picture(self, tag: str, grey: np.ndarray, step: int) -> None:
        self._writer.add_image(tag, grey, step, dataformats="HW")


def _brief(value: Any) -> str:
    return f"{len(value)} values" if isinstance(value, list) and len(value) > 2 else str(value)
