"""Reading back what a run left in its folder, in this release or an earlier one, finished or not."""

import contextlib
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmar.io import folders
from torchmar.io.folders import IMAGE, RECORD, UNCORRECTED, UNFINISHED
from torchmar.io.images.volumes import is_volume
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice, Stack
from torchmar.preprocess.levels import Levels
from torchmar.report.page import Panel
from torchmar.runs.page_images import Layer, Layers
from torchmar.runs.page_layout import Layout
from torchmar.support.errors import InputError, Note, blaming, parsing

_Planes = Callable[[int], np.ndarray]
_BEFORE = "uncorrected"
_SAME_MM = 0.01
_MAPS = folders.METAL, folders.UNCERTAINTY


class StoredRun(NamedTuple):
    """``layers_of`` reads one slice, and ``messages`` also say what the folder lacks."""

    source: str
    tables: dict[str, Any]
    layout: Layout
    levels: Levels | None
    names: list[str]
    panel: Panel
    layers_of: Callable[[int], Layers]
    messages: list[str]


def is_run(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        return (folder / UNFINISHED).is_dir() or b'"torchmar"' in (folder / RECORD).read_bytes()
    return folders.is_run_folder(folder)


def read_run(folder: Path, original: Path | None, reader: Reader) -> StoredRun:
    """The uncorrected images come from ``original``, the run's input, if that is given."""
    if not (folder / RECORD).exists():
        if original is not None:
            raise InputError(f"{folder}: is unfinished, and holds its uncorrected images itself; leave --input out")
        return _unfinished(folder)
    with blaming(folder / RECORD), parsing("the record of a run"):
        record = json.loads((folder / RECORD).read_bytes())
        if record["version"] > folders.VERSION:
            raise InputError(f"is of version {record['version']}, from a later torchmar; upgrade this one")
        if record["input"] != "folder":
            tables = {**record["configuration"], "versions": record["versions"]}
            plain = Layout.of_table(tables["image"], len(record.get("slices", [None])))
            levels = Levels(**record["stack_estimates"]) if "stack_estimates" in record else None
            panel = Panel(tables["method"]["method"], record["timings_s"]["reconstruction"], record.get("errors", {}))
            messages = [*record["warnings"], *map(Note, record.get("notes", ()))]
    if record["input"] == "folder":
        first = min((path.parent for path in folder.glob(f"*/**/{RECORD}")), default=folder / "NAME")
        raise InputError(f"{folder}: holds the runs of several inputs, and a page shows one; give one, such as {first}")

    def stored(name: str) -> _Planes | None:
        return _planes(folder / name, plain) if (folder / name).exists() else None

    image, maps = _planes(folder / IMAGE, plain), [stored(kind.file_for(IMAGE)) for kind in _MAPS]
    of_images, failed = "geometry" not in tables, set(record.get("failed_slices", ()))
    exported = _exported_layout(folder, plain, failed) if of_images else None
    layout, before = exported or plain, stored(UNCORRECTED)
    if original is not None:
        if not of_images:
            raise InputError("--input takes images, and this run was made from projections; leave it out")
        given = _input(original, reader, layout, placed=exported is not None)
        layout, before = Layout.of_stack(given), _values(given)
    elif of_images and exported is None:
        messages.append("no DICOM or volume here gives the patient's sides, so positions count from the centre")
    if before is None and panel.name != "fbp":
        cure = "add --input with the images that it corrected" if of_images else "repeat the run to have it"
        messages.append(f"this run's folder has no uncorrected image, so there is nothing to compare with; {cure}")
    messages += _on_missing(maps)

    def layers_of(number: int) -> Layers:
        if number in failed:
            return {}
        after = Layer(image(number), *(None if each is None else each(number) for each in maps))
        return ({} if before is None else {_BEFORE: Layer(before(number))}) | {panel.name: after}

    names = [panel.name] if before is None else [_BEFORE, panel.name]
    return StoredRun(f"A stored run: {record['input']}", tables, layout, levels, names, panel, layers_of, messages)


def _on_missing(maps: Sequence[object]) -> list[str]:
    titles = [kind.title for kind, each in zip(_MAPS, maps, strict=True) if each is None]
    return [Note(f"this run's folder has no {title}, so the page cannot show one") for title in titles]


def _planes(path: Path, layout: Layout) -> _Planes:
    """The file is mapped anew for each slice, so that a long series never fills the memory."""
    with blaming(path), parsing("an array"):
        shape = np.load(path, mmap_mode="r").shape
        if (math.prod(shape[:-2]), shape[-2:]) != (layout.count, layout.size):
            raise InputError(f"has shape {shape}, which is not that in {RECORD}; repeat the run")
    return lambda number: np.array(np.load(path, mmap_mode="r").reshape(-1, *layout.size)[number])


def _input(path: Path, reader: Reader, layout: Layout, *, placed: bool) -> Stack:
    """It must have the result's shape, and its position too if the result is ``placed``."""
    items = contents(path, reader).items
    stack = items[0].open() if len(items) == 1 else None
    if stack is None or stack.scanner or (len(stack), *stack.tables["image"]["size"]) != (layout.count, *layout.size):
        shape = f"{layout.count} image(s) of {layout.size[0]} × {layout.size[1]}"
        raise InputError(f"{path}: is not this run's input, which was {shape}; check --input and --series")
    own, results = Layout.of_stack(stack).planes, layout.planes
    assert own is not None
    assert results is not None
    if placed and (own.shape != results.shape or np.nanmax(np.abs(own - results)) > _SAME_MM):
        raise InputError(f"{path}: is not this run's input, which lay elsewhere; check --input and --series")
    return stack


def _values(stack: Stack) -> _Planes:
    def read(number: int) -> np.ndarray:
        image = stack.read(number)[0]
        assert isinstance(image, Slice)
        return image.hu

    return read


def _exported_layout(folder: Path, plain: Layout, failed: set[int]) -> Layout | None:
    """From the headers of the result in the input's format. A DICOM series lacks the slices that failed."""
    done = np.array([number for number in range(plain.count) if number not in failed])
    for path in (folder / folders.DICOM, *filter(is_volume, sorted(folder.glob("image.*")))):
        with contextlib.suppress(InputError):
            stack = contents(path, Reader(pixel_mm=plain.pixel_mm and plain.pixel_mm[0])).items[0].open()
            layout = Layout.of_stack(stack)
            if layout.size == plain.size and layout.count in (plain.count, len(done)):
                return layout if layout.count == plain.count else layout.spread_over(done, plain.count)
    return None


def _unfinished(folder: Path) -> StoredRun:
    """A ledger holds finished slices or volumes, but not their numbers, their geometry or the settings."""
    shapes, seconds = {}, 0.0
    messages = [
        "this run is unfinished, and its folder does not say where its slices lie or what the settings were. "
        "The slices are in the order in which they were done, and are taken to be in HU. Repeat the run to finish it"
    ]
    maps: list[bool | None] = [None] * len(_MAPS)
    for path in sorted((folder / UNFINISHED).glob("[0-9a-f]*.npz"), key=lambda path: path.stat().st_mtime_ns):
        with blaming(path), parsing("a finished slice"), np.load(path) as entry:
            if "image" in entry and entry["image"].ndim:  # a volume in slabs has only a description there
                facts, shapes[path] = json.loads(str(entry["facts"])), entry["image"].shape
                seconds += facts["seconds"]
                messages += [*facts["warnings"], *map(Note, facts.get("notes", ()))]
                maps = [had or kind.name in entry or None for had, kind in zip(maps, _MAPS, strict=True)]
                names = [_BEFORE] * (_BEFORE in entry) + ["result"]
    if not shapes:
        raise InputError(f"{folder}: is an unfinished run with no slice to show yet; repeat its command to finish it")
    *_, height, width = last = list(shapes.values())[-1]
    places = [(path, at) for path, shape in shapes.items() if shape == last for at in np.ndindex(shape[:-2])]
    if others := sum(shape != last for shape in shapes.values()):
        messages.append(Note(f"{others} result(s) of another size are left out"))
    held: dict[Path, dict[str, np.ndarray]] = {}  # one entry, so that a volume is read once

    def layers_of(number: int) -> Layers:
        path, at = places[number]
        if path not in held:
            held.clear()
            with blaming(path), parsing("a finished slice"), np.load(path) as entry:
                held[path] = {name: entry[name] for name in entry if name != "facts"}
        planes = {name: array[at] for name, array in held[path].items()}
        after = Layer(planes["image"], *(planes.get(kind.name) for kind in _MAPS))
        return ({_BEFORE: Layer(planes[_BEFORE])} if _BEFORE in planes else {}) | {"result": after}

    layout, panel = Layout(len(places), (height, width), ordered=False), Panel("result", seconds)
    return StoredRun("An unfinished run", {}, layout, None, names, panel, layers_of, messages + _on_missing(maps))
