"""Filling a run folder from the finished slices of one stack."""

import collections
import contextlib
import platform
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchmar
from torchmar.batch.work import Recipe
from torchmar.io.descriptions.scanners import Tables
from torchmar.io.runs import earlier, folders
from torchmar.io.runs.ledger import Ledger
from torchmar.io.stacks import Corrected, Stack
from torchmar.report.pictures import SOFT_TISSUE_HU, save_panels
from torchmar.report.tensorboard import TensorBoardLog

_OF_A_SLICE = ("metal_pixels", "estimates", "errors")


def configuration(stack: Stack, recipe: Recipe) -> Tables:
    return stack.tables | {"method": recipe.settings.model_dump(mode="json")}


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "spekpy", "xraydb")}
    return {"torchmar": torchmar.__version__, "python": platform.python_version(), **libraries}


class Written(NamedTuple):
    record: dict[str, Any]  # the contents of ``run.json``
    failures: list[str]


def write_results(
    folder: Path,
    stack: Stack,
    recipe: Recipe,
    ledger: Ledger,
    keys: Sequence[str],
    started: float,
    truth_hu: np.ndarray | None,
    *,
    logged: bool,
    in_folder: bool,
    make_room: Callable[[], None],
) -> Written:
    """``keys`` name the slices in the ledger, which lacks those that failed.

    ``logged`` says that TensorBoard's events were written while the method ran. ``make_room`` is called once the new
    results exist, and before they take their places.
    """
    facts = {number: ledger.facts(key) for number, key in enumerate(keys) if ledger.has(key)}
    shown = max(facts, key=lambda number: (facts[number]["metal_pixels"] or 0, -abs(2 * number - len(keys))))
    image, method, tables = ledger.array(keys[shown], "image"), recipe.settings.method, configuration(stack, recipe)

    def corrected(number: int) -> np.ndarray | None:
        return ledger.array(keys[number], "image") if number in facts else None

    panels = {} if method == "fbp" else {"uncorrected": ledger.array(keys[shown], "uncorrected")}
    panels[f"{method}, slice {shown}" if stack.leading else method] = image
    panels |= {} if truth_hu is None else {"truth": truth_hu}
    earlier.remove(folder, earlier.half_written(folder), folder)
    with folders.staging(folder) as staged:
        slices = (np.full_like(image, np.nan) if hu is None else hu for hu in map(corrected, range(len(keys))))
        folders.write_images(staged, stack.leading + image.shape, slices)
        failures = _export(stack, staged, corrected, method)
        row = {label: stack.upright(panel) for label, panel in panels.items()}
        save_panels(staged / "picture.png", [row], stack.window or SOFT_TISSUE_HU)
        names = sorted(path.name for path in staged.iterdir() if path.is_file())
        make_room()
        failures += folders.publish(staged, folder)
    if not logged:
        with contextlib.closing(TensorBoardLog(folder, tables, limits=stack.window)) as summary:
            summary.slices(facts)
            summary.pictures({"image": image})

    solving = sum(each["seconds"] for each in facts.values())
    record = {
        "input": stack.format,
        "units": stack.units,
        "configuration": tables,
        **({"stack_estimates": dict(stack.estimates)} if stack.estimates else {}),
        **{name: facts[shown][name] for name in ("device", "backend", "threads")},
        "versions": versions(),
        "timings_s": {"reconstruction": round(solving, 3), "total": round(time.perf_counter() - started, 3)},
        **_by_slice(facts, len(keys), bool(stack.leading)),
        "files": names,
        "in_folder": in_folder,
    }
    unwritten = [f"{len(failures)} file(s) of the results could not be written"] if failures else []
    record["warnings"] = [*stack.notes, *record["warnings"], *unwritten]
    folders.write_record(folder, record)
    return Written(record, failures)


def _export(stack: Stack, folder: Path, corrected: Corrected, method: str) -> list[str]:
    try:
        stack.export(folder, corrected, method)
    except folders.Unwritten as error:
        return list(error.args)
    except Exception as error:  # whatever it is, the other results are still wanted
        return [f"{stack.path}: its result could not be written in its format ({folders.cause_of(error)})"]
    return []


def _by_slice(facts: dict[int, dict[str, Any]], count: int, stacked: bool) -> dict[str, Any]:
    if not stacked:
        return {name: facts[0][name] for name in (*_OF_A_SLICE, "warnings")}
    places = collections.defaultdict(list)
    for number, each in facts.items():
        for warning in each["warnings"]:
            places[warning].append(number)
    return {
        "slices": [{name: facts[n][name] for name in _OF_A_SLICE} if n in facts else None for n in range(count)],
        "failed_slices": [number for number in range(count) if number not in facts],
        "warnings": [
            f"{f'slice {numbers[0]}' if len(numbers) == 1 else f'{len(numbers)} slices'}: {warning}"
            for warning, numbers in places.items()
        ],
    }
