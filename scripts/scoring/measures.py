"""Running the methods on a case, and scoring their images with ``torchmar.metrics``."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import reproduce
from scipy import ndimage

import torchmar
from scoring.data import Case, Data
from scoring.published import to_per_cm, xcist_slice
from torchmar import metrics
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.methods.registry import method_class
from torchmar.pipeline.memory import needed_bytes

Scores = dict[str, dict[str, float]]  # by method, and then by figure
Settings = dict[str, Any]  # for the method under test, from --set
# What the budget allows for Python and its libraries. The planner counts 0.15 GB, so a whole solve just does not fit.
_LOADED_GB = 0.1
_CLIPPED_HU = (-1024, 3071)  # the range of a 12-bit DICOM image


class Outcome(NamedTuple):
    """``pictures`` are slices in HU, by their labels."""

    title: str
    scores: Scores
    pictures: dict[str, np.ndarray]


def from_readings(case: Case, settings: Settings) -> Outcome:
    """``ignore`` is ``auto`` without the rays through metal. It is left out for cones, which take long."""
    scan = case.scan
    methods: dict[str, Settings] = {"fbp": {"method": "fbp"}, "nmar": {"method": "nmar"}}
    if scan.sinogram.ndim == 2:
        methods["ignore"] = settings | {"metal_rays": "ignore"}
    images = {name: torchmar.reconstruct(scan, **each) for name, each in methods.items()}
    images["auto"], uncertainty = _with_map(torchmar.reconstruct, scan, **settings)
    return _scored(case, images, uncertainty)


def in_slabs(case: Case, settings: Settings) -> Outcome:
    """A cone scan with a memory budget that is just too small, beside the same scan solved whole."""
    images = {
        "fbp": torchmar.reconstruct(case.scan, method="fbp"),
        "whole": torchmar.reconstruct(case.scan, **settings),
    }
    sizes = math.prod(case.scan.scanner.image.shape), case.scan.sinogram.size
    budget_gb = needed_bytes(method_class("auto").peak_copies, *sizes) / 1e9 + _LOADED_GB
    images["auto"], uncertainty = _with_map(torchmar.reconstruct, case.scan, memory_gb=budget_gb, **settings)
    return _scored(case, images, uncertainty)


def from_image(case: Case, settings: Settings) -> Outcome:
    """The data set's own uncorrected image, or else the FBP, clipped as a DICOM image is."""
    image = case.image_hu
    if image is None:
        image = torchmar.reconstruct(case.scan, method="fbp").clip(*_CLIPPED_HU)
    corrected, uncertainty = _with_map(torchmar.correct_image, image, case.scan.scanner.image.pixel_mm, **settings)
    return _scored(case, {"input": image, "auto": corrected}, uncertainty)


def against_fbp(case: Case, settings: Settings) -> Outcome:
    """For a scan without metal, where ``nmar`` is FBP too."""
    ours, uncertainty = _with_map(torchmar.reconstruct, case.scan, **settings)
    return _scored(case, {"fbp": torchmar.reconstruct(case.scan, method="fbp"), "auto": ours}, uncertainty)


def _with_map(method: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[np.ndarray, np.ndarray | None]:
    if settings.get("method", "auto") != "auto":
        return method(*arguments, **settings), None
    return method(*arguments, return_uncertainty=True, **settings)


def _scored(case: Case, images: dict[str, np.ndarray], uncertainty: np.ndarray | None = None) -> Outcome:
    truth, metal, grid = case.scan.truth_hu, case.scan.truth_metal, case.scan.scanner.image
    assert truth is not None
    scores: Scores = {}
    for name, image in images.items():
        scores[name] = metrics.score(image, truth, metal, grid.pixel_mm, getattr(grid, "slice_mm", None))
        if truth.ndim == 2:
            mask = next(each for each in (case.mask, metal, np.zeros_like(truth)) if each is not None)
            scores[name] |= metrics.syndeeplesion(to_per_cm(image), to_per_cm(truth), mask)
            challenge = metrics.aapm(image, truth, metal, grid.pixel_mm)
            scores[name] |= {f"aapm_{figure}": value for figure, value in challenge.items()}
    if uncertainty is not None:
        scores["auto"] |= metrics.flags(images["auto"], truth, metal, uncertainty)
    pictures = images | {"truth": truth}
    if truth.ndim == 3 and metal is not None:
        pictures = {name: volume[metal.sum((1, 2)).argmax()] for name, volume in pictures.items()}
    return Outcome(case.title, scores, pictures)


def real_series(data: Data, folder: str, settings: Settings) -> Outcome:
    """Real rods have no truth. docs/images.md explains the four figures that stand in for it."""
    stack = contents(data.path(folder), Reader()).items[0].open()
    slices = [each for each, _ in map(stack.read, range(len(stack))) if isinstance(each, Slice)]
    given = np.stack([each.hu for each in slices])
    volumes = {"input": given, "auto": torchmar.correct_image(given, slices[0].pixel_mm, **settings)}
    distance = np.stack([ndimage.distance_transform_edt(each < 2850) for each in given])
    cortex = (ndimage.gaussian_filter(given, (0, 0.7, 0.7)) > 350) & (distance > 10) & (distance < 35)
    scores: Scores = {}
    for name, volume in volumes.items():
        smooth, inner = ndimage.gaussian_filter(volume, (0, 1.5, 1.5)), distance[1:-1]
        bands = np.abs(np.diff(smooth, 2, axis=0))
        soft = ndimage.minimum_filter1d(abs(smooth) < 150, 3, axis=0)[1:-1]
        near, far = (bands[soft & (inner > low) & (inner <= high)] for low, high in ((3, 25), (60, 120)))
        scores[name] = {
            "banding": np.sqrt(np.mean(near**2) / np.mean(far**2)),
            "mean_banding": near.mean() / far.mean(),
            "dark_pixels": (volume[distance <= 20] < -300).sum(),
            "cortex_hu": volume[cortex].mean(),
        }
    return Outcome(f"{len(given)} slices", scores, {name: each[len(each) // 2] for name, each in volumes.items()})


def field_of_view(data: Data, method: str, settings: Settings) -> Outcome:
    """The RMS difference from the whole image, for 192² pixels around the metal and for the middle half of the bins."""
    scan = xcist_slice(data, 0).scan
    assert scan.truth_metal is not None
    scanner, beam = scan.scanner, scan.scanner.geometry
    x, y = scanner.image.coordinates_mm()
    box = tuple(slice(round(at) - 96, round(at) + 96) for at in ndimage.center_of_mass(scan.truth_metal))
    zoom = scanner.image.replace(size=192, center_mm=(x[0, box[1]].mean(), y[box[0], 0].mean()))
    narrow = beam.replace(bins=beam.bins // 2, center_bin=beam.central_bin - beam.bins // 4)
    middle = scan.sinogram[:, beam.bins // 4 :][:, : narrow.bins]
    scans = {
        "whole": scan,
        "zoomed": torchmar.Scan(scan.sinogram, dataclasses.replace(scanner, image=zoom)),
        "narrow": torchmar.Scan(middle, dataclasses.replace(scanner, geometry=narrow)),
    }
    chosen: Settings = settings | {"method": method}
    images = {name: torchmar.reconstruct(each, **chosen) for name, each in scans.items()}
    clear = ndimage.distance_transform_edt(scan.truth_metal == 0) > 3
    seen = clear & (np.hypot(x, y) < np.abs(narrow.ray_offsets_mm()[[0, -1]]).min())
    scores = {
        "zoomed": {"difference": metrics.rmse(images["zoomed"][clear[box]], images["whole"][box][clear[box]])},
        "narrow": {"difference": metrics.rmse(images["narrow"][seen], images["whole"][seen])},
    }
    return Outcome("", scores, images)


def table_one(data: Data, photons: str, settings: Settings) -> Outcome:
    images = reproduce.table_row(float(photons), **settings)
    truth = images["A truth"]
    scores = {
        name: {"psnr_db": reproduce.table_psnr(each, truth)} for name, each in images.items() if each is not truth
    }
    shown = {name: each for name, each in images.items() if name[0] in "ABCHa"}
    return Outcome("photons", scores, shown)


def paper_anatomy(data: Data, case: str, settings: Settings) -> Outcome:
    scan, images = reproduce.anatomy_row(data.path(f"anatomy/{reproduce.SLICES[case]}.dcm"), case, **settings)
    return _scored(Case("", scan), images)
