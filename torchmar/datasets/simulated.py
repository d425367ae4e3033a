"""Training pairs that are simulated on the fly from clean CT."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchmar.datasets.pairs import Pairs
from torchmar.datasets.patients import patients_in
from torchmar.geometry import ConeBeam, FanBeam, ImageGrid
from torchmar.io.descriptions.scanners import load_scanner
from torchmar.physics.calibration import DataFormat
from torchmar.physics.materials import Metal
from torchmar.physics.scan import Scanner
from torchmar.physics.spectrum import Spectrum
from torchmar.projection import Projector
from torchmar.simulation import Simulation, hardware
from torchmar.simulation.anatomy import split_tissues
from torchmar.simulation.readout import check_photons, read_out
from torchmar.simulation.resampling import AIR_HU, finer
from torchmar.simulation.sites import Sites
from torchmar.support.description import Count, Description, Positive, Whole
from torchmar.support.errors import InputError, suggest

_FIELD_MM = 400.0
_SOURCE_MM, _DETECTOR_MM = 550.0, 400.0  # from the centre
_CLEARANCE_PIXELS = 145  # from the image to the source. With fewer, the CPU's quick backprojection does not apply
_FINER = 2  # the object's pixels, and the rays, are so many times finer than the scanner's
_BIN_KEV = 2.0
_USUAL_PHOTONS = (3e5, 5e6)


class _Options(Description):
    seed: Whole
    epoch: Whole = 0
    repeats: Count
    implants: Annotated[tuple[str, ...], Field(min_length=1)]
    metals: Annotated[tuple[Metal, ...], Field(min_length=1)] | None
    photons: tuple[Positive, Positive]
    flaws: bool


class SimulatedPairs(Pairs):
    """Clean CT slices with random implants, scanned when an item is asked for.

    Item i depends on the seed, the epoch and i alone, whichever worker makes it. The slices are read once, and kept
    at 2 bytes for each pixel of the scanner's image. Those that hold metal or no body are left out, with a note.

    Args:
        source: a folder or a file of CT images in any format of docs/image-files.md, an array ``(..., H, W)`` in HU,
            or a list of those. A body is centred, and keeps its true size unless it must shrink to fit the field.
        scanner: the side in pixels of an image of 400 mm, for a fan beam at 120 kVp. Or a :class:`Scanner`, a preset's
            name or a scanner file. The set's own ``scanner`` is that one, water-corrected and without a dose.
        repeats: the items that each slice gives in an epoch.
        implants: some of ``"screws"``, ``"stems"``, ``"cups"``, ``"plates"``, ``"fillings"`` and ``"seeds"``. By
            default, all.
        metals: the alloys to draw from. By default, those that are usual for each kind of implant.
        photons: the count of a ray in air, or the range to draw it from. By default the scanner's, or 3e5 to 5e6.
        flaws: whether each scan gets a random bowtie, blur, scatter, scatter correction and electronic noise.
    """

    _margin_bins = 1

    def __init__(
        self,
        source: str | os.PathLike[str] | np.ndarray | Tensor | Iterable[Any],
        scanner: int | Scanner | str | os.PathLike[str] = 256,
        *,
        seed: int = 0,
        repeats: int = 1,
        implants: str | Sequence[str] | None = None,
        metals: str | Sequence[str] | None = None,
        photons: float | tuple[float, float] | None = None,
        flaws: bool = True,
    ) -> None:
        given = _scanner(scanner)
        dose = given.data.photons or _USUAL_PHOTONS if photons is None else photons
        self._options = _Options(
            seed=seed,
            repeats=repeats,
            implants=tuple(hardware.KINDS) if implants is None else _listed(implants),
            metals=_listed(metals),
            photons=dose if np.ndim(dose) else (dose, dose),
            flaws=flaws,
        )
        check_photons(max(self._options.photons))
        if unknown := [kind for kind in self._options.implants if kind not in hardware.KINDS]:
            raise InputError(f"there are no implants '{unknown[0]}'; {suggest(unknown[0], hardware.KINDS)}")
        self.scanner = Scanner(given.geometry, given.image, given.data.replace(kind="water-corrected", photons=None))
        self._patients = patients_in(source, self.scanner)
        self.names = [str(index) for index in range(len(self._patients) * self._options.repeats)]
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # so that persistent workers see it change

    def set_epoch(self, epoch: int) -> None:
        """Each epoch has other implants, doses, flaws and noise. Call it before iterating over a ``DataLoader``."""
        self._epoch.share_memory_().fill_(self._options.replace(epoch=epoch).epoch)

    def _arrays(self, index: int) -> dict[str, Any]:
        options, scanner = self._options, self.scanner
        random = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(int(self._epoch), index)))
        patient = self._patients[index % len(self._patients)]
        hu = patient.hu.astype(np.float32)
        parts = hardware.random_implants(Sites(hu, patient.pixel_mm), options.implants, random)
        if options.metals:
            recast = {metal: str(random.choice(options.metals)) for metal in sorted({part.metal for part in parts})}
            parts = [part._replace(metal=recast[part.metal]) for part in parts]
        metals = hardware.shares_of(parts, finer(ImageGrid(size=hu.shape, pixel_mm=patient.pixel_mm), _FINER))
        metal = torch.from_numpy(np.sum(list(metals.values()), axis=0).clip(0, 1))

        fine_hu = interpolate(torch.from_numpy(hu)[None, None] - AIR_HU, scale_factor=_FINER, mode="bicubic")
        fine_hu = fine_hu[0, 0].clamp_min(0) + AIR_HU
        tissues = split_tissues(fine_hu.numpy(), scanner.data.reference_kev)
        amounts = {name: torch.from_numpy(each).float() * (1 - metal) for name, each in tissues.items()}
        amounts |= {name: torch.from_numpy(each) for name, each in metals.items()}
        projector, spectrum = _simulator(scanner)
        paths = {name: projector(amount).numpy() for name, amount in amounts.items()}

        low, high = np.log(sorted(options.photons))
        data = scanner.data.replace(photons=math.exp(random.uniform(low, high)))
        settings = Simulation(seed=random.integers(1 << 62), subrays=_FINER, **_flaws(random) if options.flaws else {})
        sinogram = read_out(lambda views: paths, scanner.geometry, data, spectrum, settings)
        mask, truth = avg_pool2d(torch.stack([metal, (1 + fine_hu / 1000) * self._water_per_cm]), _FINER)
        return {"sinogram": sinogram, "mask": mask.clone(), "truth": truth.clone()}


def _listed(names: str | Sequence[str] | None) -> Sequence[str] | None:
    return (names,) if isinstance(names, str) else names


def _scanner(given: Any) -> Scanner:
    if isinstance(given, str | os.PathLike):
        given = load_scanner(os.fspath(given))
    if isinstance(given, Scanner):
        if isinstance(given.geometry, ConeBeam):
            raise InputError("the pairs are slices; give a fan or a parallel beam, or scan volumes with simulate")
        return given
    if not isinstance(given, int | np.integer) or not 16 <= given <= 2048:
        raise InputError(f"scanner = {given!r:.60} should be an image's side from 16 to 2048 pixels, or a Scanner")
    grid, bins = ImageGrid(size=given, pixel_mm=_FIELD_MM / given), given * 5 // 4
    source_mm = max(_SOURCE_MM, round(grid.radius_mm + _CLEARANCE_PIXELS * grid.pixel_mm))
    half_fan = math.asin(_FIELD_MM / 2 / source_mm) * (1 + 4 / bins)  # two bins of air on each side
    geometry = FanBeam(
        detector="arc",
        views=2 * given,
        bins=bins,
        bin_mm=2 * half_fan * (source_mm + _DETECTOR_MM) / bins,
        source_to_center_mm=source_mm,
        source_to_detector_mm=source_mm + _DETECTOR_MM,
    )
    return Scanner(geometry, grid, DataFormat(kvp=120))


@functools.lru_cache(maxsize=4)
def _simulator(scanner: Scanner) -> tuple[Projector, Spectrum]:
    projector = Projector(scanner.geometry.subdivided(_FINER), finer(scanner.image, _FINER))
    return projector, scanner.data.make_spectrum().binned(_BIN_KEV)


def _flaws(random: np.random.Generator) -> dict[str, float]:
    """A third of the scans have no scatter. Most of the others are corrected for it, with a kernel that is off."""
    scatter = random.uniform(0.002, 0.02) * (random.random() < 2 / 3)
    scatter_mm = random.uniform(5, 40)
    return {
        "bowtie_mm": random.uniform(10, 30) * (random.random() < 0.5),
        "blur_mm": random.uniform(0.1, 0.5),
        "scatter": scatter,
        "scatter_mm": scatter_mm,
        "scatter_correction": scatter * random.uniform(0.7, 1) * (random.random() < 0.7),
        "scatter_correction_mm": scatter_mm * random.uniform(1, 2),
        "electronic_noise": random.uniform(0, 6),
    }
