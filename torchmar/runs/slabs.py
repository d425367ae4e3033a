"""A large cone scan as tasks for any executor. Each slab goes into the ledger as soon as it is done."""

import functools
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from torchmar.io.folders import METAL, UNCERTAINTY
from torchmar.pipeline.large.layers import Layer
from torchmar.pipeline.large.slabs import Slab
from torchmar.pipeline.large.solving import Solved
from torchmar.pipeline.large.volume import LargeVolume
from torchmar.pipeline.recipe import Recipe
from torchmar.runs.cluster import Mapper, Outcomes
from torchmar.runs.ledger import Ledger
from torchmar.runs.work import Outcome, ScanInContext, Task, solve
from torchmar.solvers import Callback
from torchmar.solvers.checkpoints import keeping
from torchmar.support.errors import notes_and_warnings
from torchmar.support.stages import announce

_VOLUMES = {"image": "<f4", "uncorrected": "<f4", METAL.name: "?", UNCERTAINTY.name: UNCERTAINTY.dtype}


class SlabRun:
    """The work towards the ledger's entry ``key``. What an earlier run did of it is not done again."""

    def __init__(self, scan: ScanInContext, ledger: Ledger, key: str, tell: Callable[[str], None]) -> None:
        assert scan.context.plan is not None
        self._scan, self._ledger, self._key, self._tell = scan, ledger, key, tell
        self._stem = f"{key}-binned{scan.context.plan.binning}"
        ledger.drop_parts(key, but=self._stem)

    def solve(self, here: Recipe, recipe: Recipe, mapper: Mapper | None, callback: Callback) -> Outcome:
        """What all slabs share is done in this process, by the recipe for ``here``."""
        started, ledger, shape = time.perf_counter(), self._ledger, self._scan.scanner.image.shape
        volume = LargeVolume(self._scan, self._scan.context, here, callback, self._kept)
        # With another budget the layers may differ, and slabs from both would not match.
        layers = zlib.crc32(" ".join(layer.name for layer in volume.finer).encode())
        parts = {f"{self._stem}-{layers:x}-{part.start}to{part.stop}": part for part in volume.parts}
        left = [name for name in parts if not ledger.has(name)]
        if done := len(parts) - len(left):
            self._tell(f"resuming: {done} of {len(parts)} slabs are done")
        array = functools.cache(lambda name: ledger.volume(self._key, name, shape, _VOLUMES[name]))

        def tasks() -> Iterator[tuple[str, Slab]]:
            for number, name in enumerate(left, done + 1):
                announce(f"slab {number} of {len(parts)}")
                yield name, volume.slab(parts[name])

        failures = []
        for name, outcome in (mapper or _one_by_one)(tasks(), recipe):
            if isinstance(outcome, Exception):
                failures.append(outcome)
                continue
            made = ["image"]
            if recipe.settings.method != "fbp":
                made = [kind for kind in _VOLUMES if getattr(outcome, kind) is not None]
            for kind in made:
                array(kind)[parts[name]] = getattr(outcome, kind)
                array(kind).flush()
                array(kind).release()
            ledger.put(name, outcome.facts | {"volumes": made})
            del outcome
        if failures:
            raise failures[0]

        of_slabs = [ledger.facts(name) for name in parts]
        arrays: dict[str, Any] = {kind: array(kind) for kind in of_slabs[0].pop("volumes")}
        image = arrays["image"]
        facts = _joined(of_slabs, volume, image) | {"seconds": round(time.perf_counter() - started, 3)}
        return Outcome(image, arrays.get("uncorrected", image), arrays.get("metal"), arrays.get("uncertainty"), facts)

    def _kept(self, layer: Layer, solve_layer: Callable[[], Solved]) -> Solved:
        """From the ledger, or else solved with checkpoints and put there."""
        ledger, key = self._ledger, f"{self._stem}-layer{layer.name}"
        if ledger.has(key):
            self._tell(f"resuming: slices {layer.slices[0]} to {layer.slices[-1]}, binned by {layer.binning}, are done")
            arrays = {name: ledger.array(key, name) for name in Solved._fields if ledger.holds(key, name)}
            return Solved.restored(ledger.facts(key), arrays)
        checkpoints = ledger.checkpoints(key, self._tell)
        with keeping(checkpoints):
            solved = solve_layer()
        facts, arrays = solved.stored()
        ledger.put(key, facts, **arrays)
        checkpoints.clear()
        return solved


def _one_by_one(tasks: Iterable[tuple[Any, Task]], recipe: Recipe) -> Outcomes:
    return ((ticket, solve(task, recipe)) for ticket, task in tasks)


def _joined(of_slabs: list[dict[str, Any]], volume: LargeVolume, image: np.ndarray) -> dict[str, Any]:
    """The facts of the whole volume."""
    result, first = volume.result(image), of_slabs[0]
    notes, warnings = notes_and_warnings(volume.messages)

    def of_all(name: str) -> list[Any]:
        return [each for facts in of_slabs for each in facts[name]]

    return first | {
        "metal_pixels": None if first["metal_pixels"] is None else sum(each["metal_pixels"] for each in of_slabs),
        "extents": of_all("extents"),
        "estimates": result.estimates,
        "notes": list(dict.fromkeys([*notes, *result.notes, *of_all("notes")])),
        "warnings": list(dict.fromkeys([*warnings, *result.warnings, *of_all("warnings")])),
    }
