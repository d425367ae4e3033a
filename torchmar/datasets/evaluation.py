"""Scoring methods on a data set."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from torchmar import metrics
from torchmar.datasets.images import as_array, is_path, read_npy
from torchmar.datasets.pairs import Pair, Pairs
from torchmar.datasets.scores import FIGURES, Scores
from torchmar.methods.base import Method
from torchmar.methods.registry import BUILT_IN, checked_name
from torchmar.physics.scan import Scan
from torchmar.pipeline.arrays import reconstruct
from torchmar.support.errors import InputError, blaming

Candidate = str | os.PathLike[str] | Method | Callable[[Pair], Tensor | np.ndarray]
Corrector = Callable[[str, Pair], np.ndarray]  # from an item's name and its inputs to an image in HU
BASELINES = ("fbp", "li", "nmar")
_PSNR_WATER_PER_CM = 0.192  # the scale of metrics.syndeeplesion
_BEYOND_PER_CM = 50.0  # an image with a tenth of its values larger than this in size is in HU


def evaluate(
    methods: Candidate | Sequence[Candidate] | Mapping[str, Candidate],
    dataset: Dataset[Pair],
    *,
    baselines: Sequence[str] = BASELINES,
    device: torch.device | str = "cpu",
    callback: Callable[[int, int], None] | None = None,
) -> Scores:
    """Score methods on a set of :mod:`datasets`, by size of metal. See docs/datasets.md.

    A method is one of four things. A name runs as in :func:`reconstruct`. A :class:`Method` gets the sinogram. Any
    other module or function gets an item without its ``truth``, as a batch of one, and returns the image. A folder has
    ``NAME.npy`` or ``NAME/image.npy`` for each of the set's ``names``. Images may be in HU, or in the set's 1/cm.

    Args:
        methods: one, a list, or a dict whose keys label the table's rows.
        dataset: a ``SimulatedPairs``, a ``SynDeepLesion``, or a ``torch.utils.data.Subset`` of one.
        baselines: the names of methods to score first.
        device: where names run, and where a function gets its item. A module gets it where its own tensors are.
        callback: gets the number of cases that are done, and of all cases.
    """
    pairs, indices = _unwrapped(dataset)
    labelled = _labelled(methods)
    labelled = {name: name for name in _listed(baselines) if name not in labelled} | labelled
    if not labelled or not indices:
        raise InputError("there is nothing to score; give at least one method and one item")
    names = [pairs.names[index] for index in indices]
    correctors = {label: _corrector(each, pairs, names, device) for label, each in labelled.items()}
    cases = []
    for done, (index, name) in enumerate(zip(indices, names, strict=True), 1):
        item = pairs[index]
        truth_hu, mask = _to_hu(item.pop("truth").numpy(), pairs), item["mask"].numpy()
        metal = pairs._metal(index, mask)
        for label, correct in correctors.items():
            with blaming(f"{label}, on case {name}"):
                hu = correct(name, item)
                if not np.isfinite(hu).all():
                    raise InputError("the image has values that are not finite; check the method")
                found = metrics.score(hu, truth_hu, mask, pairs.scanner.image.pixel_mm)
            per_cm, true_per_cm = ((1 + each / 1000) * _PSNR_WATER_PER_CM for each in (hu, truth_hu))
            found |= metrics.syndeeplesion(per_cm, true_per_cm, metal.left_out)
            cases.append({"case": name, "method": label, "metal_mm2": metal.area_mm2} | {f: found[f] for f in FIGURES})
        if callback is not None:
            callback(done, len(indices))
    return Scores(cases)


def _unwrapped(dataset: Dataset[Pair]) -> tuple[Pairs, list[int]]:
    if isinstance(dataset, Subset):
        pairs, indices = _unwrapped(dataset.dataset)
        return pairs, [indices[index] for index in dataset.indices]
    if not isinstance(dataset, Pairs):
        raise InputError(f"the dataset is a {type(dataset).__name__}; give one of torchmar.datasets, or a Subset of it")
    return dataset, list(range(len(dataset)))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        return {str(label): each for label, each in methods.items()}
    labelled: dict[str, Any] = {}
    for each in _listed(methods):
        if isinstance(each, Method):
            label = f"{each.settings.method} (module)"
        else:
            label = os.fspath(each) if is_path(each) else getattr(each, "__name__", type(each).__name__)
        if label in labelled or (label in BUILT_IN and label != each):
            label = f"{label} ({len(labelled) + 1})"
        labelled[label] = each
    return labelled


def _corrector(method: Any, pairs: Pairs, names: list[str], device: torch.device | str) -> Corrector:
    """What can be checked is checked here, before any case is worked on."""
    if isinstance(method, str) and (method in BUILT_IN or not (Path(method).exists() or Path(method).parent.name)):
        checked_name(method)
        return lambda _, item: reconstruct(Scan(item["sinogram"].numpy(), pairs.scanner), method=method, device=device)
    if is_path(method):
        files = {name: _result_file(Path(method), name) for name in names}
        return lambda name, _: _as_hu(read_npy(files[name]), pairs)
    if not callable(method):
        raise InputError(f"a {type(method).__name__} is no method; give a name, a module, a function or a folder")
    if isinstance(method, nn.Module):
        device = next((each.device for each in (*method.parameters(), *method.buffers())), device)

    def correct(_: str, item: Pair) -> np.ndarray:
        batch = {key: each[None].to(device, copy=True) for key, each in item.items()}
        with torch.no_grad(), _evaluating(method):
            image = method.to_hu(method(batch["sinogram"])) if isinstance(method, Method) else method(batch)
        image = as_array(image, "the result").squeeze()
        return image if isinstance(method, Method) else _as_hu(image, pairs)

    return correct


@contextlib.contextmanager
def _evaluating(method: object) -> Iterator[None]:
    """A module is in evaluation mode meanwhile."""
    modes = {each: each.training for each in method.modules()} if isinstance(method, nn.Module) else {}
    try:
        if isinstance(method, nn.Module):
            method.eval()
        yield
    finally:
        for each, training in modes.items():
            each.training = training


def _result_file(folder: Path, name: str) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of results; check the path")
    for path in (folder / f"{name}.npy", folder / name / "image.npy"):
        if path.is_file():
            return path
    raise InputError(f"{folder}: has neither {name}.npy nor {name}/image.npy; save a result for each case")


def _to_hu(per_cm: np.ndarray, pairs: Pairs) -> np.ndarray:
    return (per_cm / pairs._water_per_cm - 1) * 1000


def _as_hu(image: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Air is at -1000 in HU, and no tissue is over 1 in 1/cm."""
    image = image.astype(float)
    return image if np.mean(np.abs(image) > _BEYOND_PER_CM) > 0.1 else _to_hu(image, pairs)
