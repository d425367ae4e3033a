"""The training example, on the patients that it held out and on scans from other simulators."""

import contextlib
import io
import tempfile
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
import train
from filelock import FileLock
from learning.network import Network

import torchmar
from scoring import published
from scoring.data import Case, Data
from scoring.measures import Outcome, Settings
from torchmar import metrics

SHORT = train.Recipe(size=128, scans=16, test_scans=6, epochs=10, steps=2)
_FIGURES = ("near", "body")
_LABELS = {"nmar": "nmar", "auto": "untrained auto", "trained": "trained"}


def example(data: Data, key: str, settings: Settings) -> Outcome:
    """The short run trains anew each time. The whole one goes on from its folder in the cache, if that is there."""
    folder = data.path("anatomy")
    recipe = SHORT if key == "short" else train.Recipe()
    data.cache.mkdir(parents=True, exist_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        if key == "short":
            with tempfile.TemporaryDirectory(dir=data.cache) as out:
                network = train.train(folder, Path(out), recipe)
        else:
            with FileLock(data.cache / "training.lock"):
                network = train.train(folder, data.cache / "training", recipe)
    if key == "xcist":
        return _elsewhere(network, [published.xcist_slice(data, each) for each in published.CASES])
    if key == "syndeeplesion":
        return _elsewhere(network, [published.syndeeplesion(data, each) for each in range(10)])
    found = train.scored(folder, network, recipe)
    scores = {label: {figure: found.mean(name, figure) for figure in _FIGURES} for name, label in _LABELS.items()}
    return Outcome(f"run: {recipe.test_scans} scans of held-out patients, at {recipe.size}²", scores, {})


@torch.no_grad()
def _elsewhere(network: Network, cases: list[Case]) -> Outcome:
    found: dict[str, list[dict[str, float]]] = {name: [] for name in _LABELS}
    for case in cases:
        scan = case.scan
        model = train.model_for(scan.scanner, network, train.Recipe().steps)
        fit = model.fit(torch.as_tensor(scan.sinogram)[None])
        images: dict[str, np.ndarray] = {"nmar": torchmar.reconstruct(scan, method="nmar")}
        ours = {"auto": fit["image"], "trained": model(fit, guide=fit["withheld"])}
        images |= {name: model.to_hu(image[0]).numpy() for name, image in ours.items()}
        for name, image in images.items():
            found[name].append(metrics.score(image, scan.truth_hu, scan.truth_metal, scan.scanner.image.pixel_mm))
    scores = {
        label: {figure: fmean(each[figure] for each in found[name]) for figure in _FIGURES}
        for name, label in _LABELS.items()
    }
    return Outcome(f"({len(cases)} scans)", scores, images)
