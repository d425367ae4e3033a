"""A run's TensorBoard events."""

import html
import io
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto import event_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from torchmar.metrics.truth import Truth
from torchmar.pipeline.uncertainty import Extent
from torchmar.report.iterations import figures
from torchmar.report.pictures import SOFT_TISSUE_HU, side_by_side, uncertainty_panels, window
from torchmar.report.planes import Cut
from torchmar.solvers import Iteration
from torchmar.support.files import writing

_PICTURES_IN_STAGE = 8
_MASKS = ("metal", "trace")


class TensorBoardLog:
    """A solver's callback that writes the scalars of every iteration, and some of the iterates.

    Images are shown between ``limits``, by default those for soft tissue in HU. Volumes are shown in the three planes
    of ``cut``. If that is not through the metal yet, the first iterate that exceeds ``threshold`` moves it there.
    It replaces the events of an earlier run in the same folder, which TensorBoard would draw over its own.
    Events are written by the calling thread, so a full disk is an ``OSError`` there.
    """

    def __init__(
        self,
        folder: Path,
        tables: Mapping[str, Mapping[str, Any]],
        truth: Truth | None = None,
        *,
        limits: tuple[float, float] | None = None,
        cut: Cut | None = None,
        threshold: float | None = None,
    ) -> None:
        self._limits, self._cut, self._threshold = limits or SOFT_TISSUE_HU, cut or Cut(), threshold
        for events in folder.glob("events.out.tfevents.*.torchmar"):
            events.unlink()
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"events.out.tfevents.{time.time():.0f}.{uuid.uuid4().hex[:8]}.torchmar"
        self._truth = truth
        self._append(file_version="brain.Event:2")
        for name, table in tables.items():
            rows = (f"| {key} | {_brief(value)} |" for key, value in table.items())
            self._add_text(f"parameters/{name}", "\n".join(["| key | value |", "|---|---|", *rows]))

    def __call__(self, iteration: Iteration) -> None:
        stage, number = iteration.stage, iteration.number
        for name, value in figures(iteration, self._truth).items():
            self._add(f"{stage}/{name}", number, simple_value=value)
        if number in (1, iteration.total) or number % max(iteration.total // _PICTURES_IN_STAGE, 1) == 0:
            image = iteration.image.cpu().numpy()
            if image.ndim == 3 and self._threshold is not None and self._cut.at == Cut().at:
                self._cut = self._cut.through(image > self._threshold)
            self._add_picture(f"{stage}/iterate", _grey(image, self._limits, self._cut), number)

    def slices(self, facts: Mapping[int, Mapping[str, Any]]) -> None:
        """What each slice came to. The step is the slice's number."""
        for number, each in facts.items():
            scalars = {"seconds": each["seconds"], "metal_pixels": each["metal_pixels"], **each["errors"]}
            if extents := each.get("extents"):
                scalars["uncertain_share"] = Extent(*np.sum(extents, 0)).share
            for name, value in scalars.items():
                if value is not None:
                    self._add(f"result/{name}", number, simple_value=value)

    def pictures(self, images: Mapping[str, np.ndarray], uncertainty_hu: np.ndarray | None = None) -> None:
        cut = self._cut
        if images["image"].ndim == 3 and self._threshold is not None:
            cut = cut.through(images["metal"] if "metal" in images else images["image"] > self._threshold)
        for name, image in images.items():
            own = Cut(image.shape).through(image) if name == "trace" and image.ndim == 3 else cut
            grey = _grey(image, (0, 1) if name in _MASKS else self._limits, own)
            self._add_picture(f"result/{name}", grey, 0)
        if uncertainty_hu is not None:
            panels = uncertainty_panels(
                images["image"], uncertainty_hu, self._limits, cut if uncertainty_hu.ndim == 3 else None
            )
            self._add_picture("result/uncertainty", side_by_side(list(panels.values())), 0)

    def _add_text(self, tag: str, text: str) -> None:
        encoded = text.encode(errors="backslashreplace")
        tensor = {"dtype": "DT_STRING", "tensor_shape": {"dim": [{"size": 1}]}, "string_val": [encoded]}
        self._add(f"{tag}/text_summary", 0, tensor=tensor, metadata={"plugin_data": {"plugin_name": "text"}})

    def _add_picture(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """Lightly compressed, which is several times faster."""
        Image.fromarray(pixels).save(png := io.BytesIO(), "PNG", compress_level=1)
        height, width, colours = np.atleast_3d(pixels).shape
        image = {"height": height, "width": width, "colorspace": colours, "encoded_image_string": png.getvalue()}
        self._add(tag, step, image=image)

    def _add(self, tag: str, step: int, **value: Any) -> None:
        self._append(step=step, summary={"value": [{"tag": tag, **value}]})

    def _append(self, **event: Any) -> None:
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(event_pb2.Event(wall_time=time.time(), **event).SerializeToString())


def _grey(image: np.ndarray, limits: tuple[float, float], cut: Cut) -> np.ndarray:
    if image.ndim == 2:
        return window(image.astype(np.float32, copy=False), limits)
    return side_by_side([window(plane, limits) for plane in cut.planes(image).values()])


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(value) > 2:
        return f"{len(value)} values"
    return html.escape(str(value)).replace("|", "&#124;").replace("](", "]&#40;").replace("\n", " ")
