"""Scans that others' simulators made: XCIST's and SynDeepLesion's."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
from PIL import Image

import torchmar
from scoring.data import Case, Data

WATER_PER_CM = 0.192  # in SynDeepLesion's images


def to_hu(per_cm: np.ndarray) -> np.ndarray:
    return (per_cm / WATER_PER_CM - 1) * 1000


def to_per_cm(hu: np.ndarray) -> np.ndarray:
    return (hu / 1000 + 1) * WATER_PER_CM


def xcist_slice(data: Data, start: str | int, suffix: str = "") -> Case:
    """One of the stored scans, by the first word of its name."""
    return _xcist(data.path(f"{'cases' if isinstance(start, int) else 'xcist'}/{start}_*_truth.npz"), suffix)


def new_xcist_slice(data: Data, seed: int) -> Case:
    return _xcist(data.scanned_by_xcist("xcist_scan", seed))


def xcist_cone(data: Data, seed: int) -> Case:
    return _xcist(data.scanned_by_xcist("xcist_cone", seed))


def _xcist(truth_file: Path, suffix: str = "") -> Case:
    """The scanner is the file beside the truth, or else the AAPM challenge's."""
    stem, truth = str(truth_file).removesuffix("_truth.npz"), np.load(truth_file)
    if truth["hu"].ndim == 3:
        scan = torchmar.load_scan(f"{stem}.npy", torchmar.load_scanner(f"{stem}.toml"))
    else:
        scanner = torchmar.load_scanner(f"{stem}.toml" if Path(f"{stem}.toml").exists() else "aapm")
        scanner = dataclasses.replace(scanner, image=scanner.image.replace(pixel_mm=truth["pixel_mm"]))
        scan = torchmar.load_scan(f"{stem}{suffix}_900x1000.raw", scanner)
    title = Path(stem).name.partition("_")[2].replace("_", " ")
    return Case(title, dataclasses.replace(scan, truth_hu=truth["hu"], truth_metal=truth["metal"]))


def implant_mask(data: Data, number: int) -> np.ndarray:
    """One of SynDeepLesion's ten test implants, on 512² pixels."""
    return np.load(data.path("syndeeplesion/testmask.npz"))["masks"][:, :, number]


def resized(image: np.ndarray, size: int) -> np.ndarray:
    """As the data set resizes its slices and implants."""
    return np.array(Image.fromarray(image.astype(np.float32)).resize((size, size), Image.Resampling.BILINEAR))


def syndeeplesion(data: Data, number: int) -> Case:
    path, mask = data.path(f"syndeeplesion/{number}.h5"), implant_mask(data, number)
    with h5py.File(path) as case, h5py.File(data.path("syndeeplesion/gt.h5")) as clean:
        image, truth = to_hu(case["ma_CT"][:]), to_hu(clean["image"][:])
    metal = resized(mask, len(truth))
    scan = torchmar.load_scan(path, torchmar.load_scanner("syndeeplesion"))
    return Case(
        f"({metal.sum():,.0f} pixels)", dataclasses.replace(scan, truth_hu=truth, truth_metal=metal), image, mask
    )


def without_metal(data: Data, name: str) -> Case:
    """An XCIST patient or SynDeepLesion's. The regions are those of the same scan with metal, where it has one."""
    if name != "syndeeplesion":
        return xcist_slice(data, name, "_clean")._replace(title="XCIST")
    with h5py.File(data.path("syndeeplesion/gt.h5")) as clean:
        return Case("", torchmar.Scan(clean["poly_sinogram"][:], torchmar.load_scanner(name), to_hu(clean["image"][:])))
