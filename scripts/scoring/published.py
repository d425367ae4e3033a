"""Scans that others' simulators made: XCIST's and SynDeepLesion's."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np

import torchmar
from scoring.data import Case, Data

CASES = (0, 1, 2, 3, 5, 6, 8, 10, 14, 16, 17, 18, 20, 21, 33)  # the stored scans in cases/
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


def _syndeeplesion(data: Data) -> torchmar.datasets.SynDeepLesion:
    return torchmar.datasets.SynDeepLesion(data.path("syndeeplesion/testmask.npz").parent)


def implant_mask(data: Data, number: int) -> np.ndarray:
    """One of SynDeepLesion's ten test implants, on 512² pixels."""
    return _syndeeplesion(data)._implant(number)


def syndeeplesion(data: Data, number: int) -> Case:
    pairs = _syndeeplesion(data)
    index = pairs.names.index(data.path(f"syndeeplesion/{number}.h5").stem)
    item = {key: each.numpy() for key, each in pairs[index].items()}
    scan = torchmar.Scan(item["sinogram"], pairs.scanner, to_hu(item["truth"]), item["mask"])
    return Case(f"({item['mask'].sum():,.0f} pixels)", scan, to_hu(item["uncorrected"]), pairs._implant(index))


def without_metal(data: Data, name: str) -> Case:
    """An XCIST patient or SynDeepLesion's. The regions are those of the same scan with metal, where it has one."""
    if name != "syndeeplesion":
        return xcist_slice(data, name, "_clean")._replace(title="XCIST")
    with h5py.File(data.path("syndeeplesion/gt.h5")) as clean:
        return Case("", torchmar.Scan(clean["poly_sinogram"][:], torchmar.load_scanner(name), to_hu(clean["image"][:])))
