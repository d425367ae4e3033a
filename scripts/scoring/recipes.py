"""Other patients, scanned by the published recipes of SynDeepLesion and of Polyner's cases (Wu et al. 2023).

Both draw titanium in whole pixels, and project water, bone and metal apart. The metal's path is quartered on
the outermost ray of each trace, for partial volume. Then come a 120 kVp spectrum, Poisson noise of 2e7 photons with 20
of scatter, and a cubic water correction. The projectors here are not torchmar's, nor quite the originals: ASTRA's CPU
one stands for its GPU one, and a rebinned parallel beam for MATLAB's ``fanbeam``. So these scans show how the methods
cope with such data, and their scores cannot be compared with published ones.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

import torchmar
from scoring.data import Case, Data, require
from scoring.published import implant_mask, to_hu, to_per_cm
from torchmar.datasets.syndeeplesion import resized

_PHOTONS, _SCATTERED = 2e7, 20
_WATER_HU, _BONE_HU = 100, 1500  # a pixel is all water below the one, and all bone above the other
Projection = Callable[[np.ndarray, torchmar.Scanner], np.ndarray]


def like_syndeeplesion(data: Data, seed: int) -> Case:
    require("astra")
    return _scanned(data, seed, torchmar.load_scanner("syndeeplesion"), _by_astra, carved=False)


def like_polyner(data: Data, seed: int) -> Case:
    distances = {"source_to_center_mm": 362, "source_to_detector_mm": 724}
    beam = torchmar.FanBeam(detector="arc", views=360, bins=611, bin_mm=724 * np.radians(0.1), **distances)
    told = torchmar.DataFormat(kvp=120, water_per_cm=0.192)
    return _scanned(
        data, seed, torchmar.Scanner(beam, torchmar.ImageGrid(size=256, pixel_mm=1), told), _rebinned, carved=True
    )


def _scanned(data: Data, seed: int, scanner: torchmar.Scanner, project: Projection, *, carved: bool) -> Case:
    """``carved`` metal takes the tissue's place. Otherwise it is added to the tissue."""
    size, number = scanner.image.size[0], seed % 10
    patient, hu, _ = data.anatomy(seed)
    truth, metal = to_per_cm(resized(np.maximum(hu, -1000), size)), resized(implant_mask(data, number), size)
    metal = (metal > 0.5).astype(np.float32)
    tissue = truth * (1 - metal * carved)
    bone = tissue * np.clip((to_hu(tissue) - _WATER_HU) / (_BONE_HU - _WATER_HU), 0, 1)
    in_metal = project(metal * float(torchmar.attenuation("titanium")), scanner)
    in_metal[~ndimage.binary_erosion(in_metal > 0, np.ones((1, 3)))] /= 4
    lines = {"water": project(tissue - bone, scanner), "bone": project(bone, scanner), "titanium": in_metal}

    counts = np.random.default_rng(seed).poisson(np.round(_PHOTONS * _transmission(lines)) + _SCATTERED)
    water = np.linspace(0, 50, 1001) * float(torchmar.attenuation("water"))
    cubic = np.polynomial.polynomial.polyfit(-np.log(_transmission({"water": water})), water, [1, 2, 3])
    sinogram = np.polynomial.polynomial.polyval(-np.log(np.maximum(counts, 1) / _PHOTONS), cubic)
    scan = torchmar.Scan(sinogram.astype(np.float32), scanner, to_hu(truth), metal)
    mask = ndimage.maximum_filter(metal, 3) if carved else implant_mask(data, number)  # each set's own rule
    return Case(f"{patient}, implant {number}", scan, mask=mask)


def _transmission(lines: dict[str, np.ndarray]) -> np.ndarray:
    """For each material's line integrals at 70 keV."""
    spectrum = torchmar.Spectrum.tube(120, aluminium_mm=8).binned(2)
    curves = {name: torchmar.attenuation(name, spectrum.energies_kev) / torchmar.attenuation(name) for name in lines}
    passed = np.zeros(lines["water"].shape)
    for index, weight in enumerate(spectrum.weights.tolist()):
        passed += weight * np.exp(-sum(lines[name] * curve[index] for name, curve in curves.items()))
    return passed


def _by_astra(image: np.ndarray, scanner: torchmar.Scanner) -> np.ndarray:
    """Each ray's exact length in each square pixel."""
    import astra

    beam, pixel_mm = scanner.geometry, scanner.image.pixel_mm
    assert isinstance(beam, torchmar.FanBeam)
    distances = beam.source_to_center_mm, beam.source_to_detector_mm - beam.source_to_center_mm
    angles = beam.view_angles() + np.pi / 2
    rays = astra.create_proj_geom("fanflat", beam.bin_mm / pixel_mm, beam.bins, angles, *np.divide(distances, pixel_mm))
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(*image.shape))
    handle, sinogram = astra.create_sino(image.astype(np.float32), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    return sinogram * pixel_mm / 10


def _rebinned(image: np.ndarray, scanner: torchmar.Scanner) -> np.ndarray:
    """Each quarter of a pixel is shared between two bins of a parallel beam, which is then interpolated to the fan."""
    beam, grid = scanner.geometry, scanner.image
    assert isinstance(beam, torchmar.FanBeam)
    fine = grid.replace(size=2 * grid.size[0], pixel_mm=grid.pixel_mm / 2)
    values = image.repeat(2, 0).repeat(2, 1) / 4
    x, y = (np.broadcast_to(each, values.shape)[values > 0] / grid.pixel_mm for each in fine.coordinates_mm())
    values, centre, parallel = values[values > 0], grid.size[0], []
    for angle in beam.view_angles():
        low, share = np.divmod(y * np.cos(angle) - x * np.sin(angle) + centre, 1)
        bins = low.astype(int)
        parallel.append(
            np.bincount(bins, values * (1 - share), 2 * centre) + np.bincount(bins + 1, values * share, 2 * centre)
        )
    fan = beam.bin_positions_mm() / beam.source_to_detector_mm
    views = np.arange(beam.views)[:, None] - fan / (2 * np.pi) * beam.views
    offsets = np.broadcast_to(beam.source_to_center_mm * np.sin(fan) / grid.pixel_mm + centre, views.shape)
    return ndimage.map_coordinates(np.array(parallel), [views, offsets], order=1, mode="grid-wrap") * grid.pixel_mm / 10
