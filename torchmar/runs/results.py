"""Filling a run folder from the finished slices of one stack."""

import collections
import contextlib
import functools
import platform
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchmar
from torchmar.io import cone_results, folders
from torchmar.io.descriptions.scanners import Tables, to_tables
from torchmar.io.images.sides import sides_of
from torchmar.io.images.volumes import write_volume
from torchmar.io.stacks import Corrected, Stack, Structure
from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.physics.scan import as_stated
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import Extent, in_hu, summary, warnings_on
from torchmar.report.pictures import SOFT_TISSUE_HU, save_panels, save_planes, uncertainty_panels
from torchmar.report.planes import Cut
from torchmar.report.tensorboard import TensorBoardLog
from torchmar.runs import earlier
from torchmar.runs.ledger import Ledger
from torchmar.runs.work import slice_mm, volume_grid
from torchmar.support.errors import InputError, notes_and_warnings
from torchmar.support.paging import sampled

_OF_A_SLICE = ("metal_pixels", "estimates", "errors")
_PICTURE = "picture.png"
_RED, _AMBER = (255, 0, 0), (255, 190, 0)


def configuration(stack: Stack, recipe: Recipe) -> Tables:
    """A binned detector is recorded as its scanner file gives it, so that the tables can be pasted into one."""
    tables = stack.tables
    if stack.scanner is not None and stack.scanner.unbinned is not None:
        tables = tables | to_tables(as_stated(stack.scanner))
    return tables | {"method": recipe.settings.model_dump(mode="json")}


def metal_level(stack: Stack, recipe: Recipe) -> float:
    """The threshold, in the stack's units."""
    levels = stack.levels
    return levels.from_hu(recipe.settings.on_scale(levels).threshold_hu) if levels else recipe.settings.threshold_hu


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
    exports: Sequence[str] = (),
) -> Written:
    """``keys`` name the slices in the ledger, which lacks those that failed.

    ``logged`` says that TensorBoard's events were written while the method ran. ``make_room`` is called once the new
    results exist, and before they take their places.
    """
    facts = {number: ledger.facts(key) for number, key in enumerate(keys) if ledger.has(key)}
    shown = max(facts, key=lambda number: (facts[number]["metal_pixels"] or 0, -abs(2 * number - len(keys))))
    image, method, tables = ledger.array(keys[shown], "image"), recipe.settings.method, configuration(stack, recipe)

    def corrected(number: int) -> np.ndarray | None:
        if number not in facts:
            return None
        hu = ledger.array(keys[number], "image")
        mask = metal(number) if stack.metal_hu is not None and facts[number]["metal_pixels"] else None
        return hu if mask is None else np.where(mask, np.float32(stack.metal_hu), hu)

    def metal(number: int) -> np.ndarray | None:
        if number not in facts:
            return None
        if not facts[number]["metal_pixels"]:
            return np.zeros(image.shape, bool)
        if ledger.holds(keys[number], "metal"):
            return ledger.array(keys[number], "metal")
        return _brightest(stack, number, ledger.array(keys[number], "image"), facts[number]["metal_pixels"])

    def uncertainty(number: int) -> np.ndarray | None:
        if number not in facts:
            return None
        if number in certain or number not in mapped:
            return np.full_like(image, 0 if number in certain else np.nan)
        if not any(map(np.any, hu := ledger.array(keys[number], "uncertainty"))):  # a volume may be on disk
            certain.add(number)
        return hu

    def uncertain(number: int) -> np.ndarray | None:
        """Where the map is unknown, too."""
        return None if (hu := uncertainty(number)) is None else ~(in_hu(hu, stack.levels) <= UNCERTAIN_HU)

    def write_structures() -> None:
        structures = [Structure("Metal", "The metal that was corrected for", _RED, metal)] * masked
        if mapped:
            structures.append(Structure("Uncertain", f"Expected error over {UNCERTAIN_HU:g} HU", _AMBER, uncertain))
        on_structures.extend(stack.export_structures(staged, structures, method, seg=folders.SEG in exports))

    def write_map(kind: folders.Map, values: Corrected) -> list[str]:
        slices = (np.full_like(image, kind.unknown) if each is None else each for each in map(values, numbers))
        folders.write_slices(staged / kind.file_for(folders.IMAGE), kind.dtype, shape, slices)
        if grid is not None and (volume := values(0)) is not None:
            write_volume(staged / kind.file_for(folders.NIFTI), volume, grid)
        return _export(stack, kind.title, lambda: stack.export_map(staged, kind, values, method))

    mapped = {number: each["extents"] for number, each in facts.items() if each.get("extents")}
    extents = {at: Extent(*each) for number, some in mapped.items() for at, each in enumerate(some, number)}
    shown_hu = in_hu(ledger.array(keys[shown], "uncertainty"), stack.levels) if shown in mapped else None
    shape, numbers = stack.leading + image.shape, range(len(keys))
    guessed = sum(bool(each["metal_pixels"]) and not ledger.holds(keys[n], "metal") for n, each in facts.items())
    panels = {} if method == "fbp" else {"uncorrected": ledger.array(keys[shown], "uncorrected")}
    title = f"{method}, slice {shown}" if stack.leading else method
    panels[title] = image
    panels |= {} if truth_hu is None else {"truth": truth_hu}
    grid, limits, cut = volume_grid(stack), stack.window or SOFT_TISSUE_HU, None
    on_structures: list[str] = []
    certain: set[int] = set()  # most slices of a series have an empty map, which need not be read again
    earlier.remove(folder, earlier.half_written(folder), folder)
    with folders.staging(folder) as staged:
        slices = (np.full_like(image, np.nan) if hu is None else hu for hu in map(corrected, numbers))
        folders.write_slices(staged / folders.IMAGE, "<f4", shape, slices)
        if method != "fbp":  # for ``torchmar compare``
            before = (ledger.array(keys[n], "uncorrected") if n in facts else image * np.nan for n in numbers)
            folders.write_slices(staged / folders.UNCORRECTED, "<f4", shape, before)
        failures = _export(stack, "result", lambda: stack.export(staged, corrected, method))
        for name in filter(exports.__contains__, cone_results.WRITERS):
            assert grid is not None
            write = functools.partial(cone_results.WRITERS[name], staged, image, grid, stack.units, method)
            failures += _export(stack, f"volume as {name}", write)
        if masked := any(each["metal_pixels"] is not None for each in facts.values()):
            failures += write_map(folders.METAL, metal)
        if mapped:
            failures += write_map(folders.UNCERTAINTY, uncertainty)
        failures += _export(stack, "structures", write_structures)
        if grid is None:
            row = {label: stack.upright(each) for label, each in panels.items()}
            more = None if shown_hu is None else uncertainty_panels(row[title], stack.upright(shown_hu), limits)
            save_panels(staged / _PICTURE, [row], limits, more, sides_of(stack))
        else:
            write_volume(staged / folders.NIFTI, image, grid)
            mask = metal(0) if masked else None
            cut = Cut.of(grid).through(sampled(image) > metal_level(stack, recipe) if mask is None else sampled(mask))
            more = None if shown_hu is None else uncertainty_panels(image, shown_hu, limits, cut)
            save_planes(staged / _PICTURE, panels, cut, limits, more, sides_of(stack))
        names = sorted(path.name for path in staged.iterdir() if path.is_file())
        make_room()
        failures += folders.publish(staged, folder)
    if not logged:
        log = TensorBoardLog(folder, tables, limits=limits, cut=cut)
        log.slices(facts)
        log.pictures({"image": image}, shown_hu)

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
        **({"uncertain": summary(extents, slice_mm(stack))} if extents else {}),
        "files": names,
        "in_folder": in_folder,
    }
    unwritten = [f"{len(failures)} file(s) of the results could not be written"] if failures else []
    older = [f"an earlier version left {guessed} slice(s) without a mask, so their brightest pixels stand for it"]
    unmapped = len(facts) - len(mapped) if mapped else 0
    unknown = [f"an earlier version left {unmapped} slice(s) without an uncertainty map, so it is unknown there"]
    notes, warnings = notes_and_warnings([*stack.notes, *on_structures])
    record["notes"] = notes + _messages(facts, "notes", bool(stack.leading))
    warnings += _messages(facts, "warnings", bool(stack.leading)) + warnings_on(extents, slice_mm(stack))
    record["warnings"] = warnings + older * bool(guessed) + unknown * bool(unmapped) + unwritten
    folders.write_record(folder, record)
    return Written(record, failures)


def _brightest(stack: Stack, number: int, image: np.ndarray, count: int) -> np.ndarray:
    """Earlier versions kept only the number of a slice's metal pixels. They are the brightest, padding aside."""
    with contextlib.suppress(InputError):
        if (padding := getattr(stack.read(number)[0], "padding", None)) is not None:
            image = np.where(padding, np.nan, image)
    image = np.nan_to_num(image, nan=-np.inf)
    return image >= np.partition(image, -count, None)[-count]


def _export(stack: Stack, what: str, write: Callable[[], None]) -> list[str]:
    try:
        write()
    except folders.Unwritten as error:
        return list(error.args)
    except Exception as error:  # whatever it is, the other results are still wanted
        return [f"{stack.path}: its {what} could not be written in its format ({folders.cause_of(error)})"]
    return []


def _by_slice(facts: dict[int, dict[str, Any]], count: int, stacked: bool) -> dict[str, Any]:
    if not stacked:
        return {name: facts[0][name] for name in _OF_A_SLICE}
    return {
        "slices": [{name: facts[n][name] for name in _OF_A_SLICE} if n in facts else None for n in range(count)],
        "failed_slices": [number for number in range(count) if number not in facts],
    }


def _messages(facts: dict[int, dict[str, Any]], kind: str, stacked: bool) -> list[str]:
    """The slices' notes or warnings, each once. Slices that an earlier release finished have no notes."""
    places = collections.defaultdict(list)
    for number, each in facts.items():
        for message in each.get(kind, ()):
            places[message].append(number)
    if not stacked:
        return list(places)
    return [
        f"{f'slice {numbers[0]}' if len(numbers) == 1 else f'{len(numbers)} slices'}: {message}"
        for message, numbers in places.items()
    ]
