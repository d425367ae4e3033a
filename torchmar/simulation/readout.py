"""From path lengths through materials to a scanner's readings."""

from collections.abc import Iterator

import numpy as np
import torch

from torchmar.geometry import Beam, ConeBeam
from torchmar.physics.calibration import DataFormat, line_integrals
from torchmar.physics.materials import attenuation
from torchmar.physics.spectrum import Spectrum
from torchmar.physics.water import WaterCorrection
from torchmar.simulation.detector import bowtie_cm, detect
from torchmar.simulation.settings import Simulation
from torchmar.simulation.volumes import Materials, Paths
from torchmar.support.errors import InputError
from torchmar.support.tensors import widen

_MOST_PHOTONS = 1e15
_WATER_CM = np.concatenate([[-1.0], 120 * np.linspace(0, 1, 200) ** 2])  # the nodes of a bin's water correction
_RAYS_AT_ONCE = 1 << 20


def blocks_of_views(beam: Beam, subrays: int) -> Iterator[slice]:
    """Runs of views whose sub-rays take little memory. A sinogram is one run."""
    count = max(_RAYS_AT_ONCE // (beam.rows * beam.bins * subrays**2), 1) if isinstance(beam, ConeBeam) else beam.views
    return (slice(start, min(start + count, beam.views)) for start in range(0, beam.views, count))


def transmission(paths: Materials, spectrum: Spectrum) -> np.ndarray:
    """Beer's law, ``Σ_E w(E) exp(-Σ_m μ_m(E) l_m)``, for paths l in cm that broadcast and weights w that sum to 1."""
    curves = torch.tensor(np.array([attenuation(name, spectrum.energies_kev) for name in paths]), dtype=torch.float32)
    amounts = torch.from_numpy(np.stack(np.broadcast_arrays(*paths.values()), dtype=np.float32))
    return np.exp(-spectrum(amounts.flatten(1), curves).double().numpy()).reshape(amounts.shape[1:])


def check_photons(photons: float) -> None:
    if photons > _MOST_PHOTONS:
        raise InputError(f"photons = {photons:g} is over {_MOST_PHOTONS:g}; for a scan without noise set noise = false")


def read_out(paths: Paths, beam: Beam, data: DataFormat, spectrum: Spectrum, options: Simulation) -> np.ndarray:
    """The readings of all views. Counts are flat-fielded to the ``photons`` of the central ray."""
    check_photons(photons := data.photons or 0.0)
    bowtie = bowtie_cm(beam, options) if options.bowtie_mm else None
    air = np.ones(beam.bins) if bowtie is None else transmission({"aluminium": bowtie}, spectrum)
    in_front = {} if bowtie is None else {"aluminium": bowtie.repeat(options.subrays)}
    random, readings = np.random.default_rng(options.seed) if options.noise else None, np.empty(beam.shape, np.float32)
    for views in blocks_of_views(beam, options.subrays):
        passed = transmission(paths(views) | in_front, spectrum) / air.repeat(options.subrays)
        counts = photons * detect(passed, photons * air, beam, options, random)
        readings[views] = as_stored(counts, data, spectrum, bowtie)
    return readings


def as_stored(counts: np.ndarray, data: DataFormat, spectrum: Spectrum, bowtie: np.ndarray | None = None) -> np.ndarray:
    """Counts, or their logarithm as the format asks. Like a real scanner's, that is finite where nothing arrived.

    Behind a ``bowtie``, which is each bin's aluminium in cm, a water correction is each bin's own.
    """
    if data.kind == "counts":
        return counts
    measured, _ = line_integrals(widen(torch.from_numpy(counts)), "counts", data.photons)
    if data.kind == "log":
        return measured.numpy()
    water = attenuation("water", data.reference_kev)
    if bowtie is None:
        corrected = WaterCorrection(spectrum, reference_kev=data.reference_kev)(measured).numpy()
    else:
        behind = transmission({"aluminium": bowtie[:, None], "water": _WATER_CM}, spectrum)
        table = -np.log(behind / transmission({"aluminium": bowtie}, spectrum)[:, None])
        columns = zip(np.moveaxis(measured.numpy(), -1, 0), table, strict=True)
        corrected = water * np.stack([np.interp(raw, nodes, _WATER_CM) for raw, nodes in columns], axis=-1)
    return corrected * ((data.water_per_cm or water) / water)
