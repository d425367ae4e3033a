"""Metal, added to the projections of a real object."""

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.physics.calibration import Calibration
from torchmar.physics.materials import attenuation
from torchmar.physics.scan import Scan
from torchmar.simulation import solids
from torchmar.simulation.readout import as_stored, blocks_of_views, check_photons, transmission
from torchmar.simulation.settings import Simulation
from torchmar.simulation.volumes import implanted
from torchmar.support.errors import InputError

_SETTINGS = ("implant", "metal", "seed", "noise", "subrays")


def add_metal(scan: Scan, options: Simulation) -> Scan:
    """The scan as it would be with the implants in it, and ``truth_metal``. Rays that miss them keep their readings,
    and so do those that have none or got no photons.

    A reading is taken for the thickness w of water that gives it, and the metal displaces none of that. Of its photons
    the share ``T(w, metal) / T(w)`` is left, with T the polyenergetic transmission. Each photon is kept or lost at
    random, which turns Poisson counts into the Poisson counts of the dimmer ray.
    """
    beam, grid, data = scan.scanner.geometry, scan.scanner.image, scan.scanner.data
    if not (isinstance(beam, ConeBeam) and isinstance(grid, VolumeGrid)) or scan.sinogram.shape != beam.shape:
        raise InputError("metal can be added only to the projections of one cone scan; give a slice in HU instead")
    if unused := sorted(options.model_fields_set - set(_SETTINGS)):
        raise InputError(f"a measured scan has its own flaws and anatomy, so leave {unused[0]} out")
    if not options.implant:
        raise InputError("there is nothing to add to the scan; give implant, a list of Implant")
    if scan.scanner.find_center:
        raise InputError(
            'with center_bin = "auto" the rays are not known yet; set the center_bin that run.json reports'
        )
    if data.photons is None:
        raise InputError("the scan's dose decides the noise behind the metal; set photons in its scanner's data")
    check_photons(data.photons)
    times, spectrum = options.subrays, data.make_spectrum().binned(1.0)
    rays, calibration = beam.subdivided(times), Calibration(data, spectrum)
    parts, random = implanted(options.given_implants(), rays, grid), np.random.default_rng(options.seed)
    readings = scan.sinogram.astype(np.float32)
    for views in blocks_of_views(beam, times):
        pixels = {
            name: path.reshape(-1, beam.rows, times, beam.bins, times).swapaxes(2, 3)
            for name, path in solids.paths_cm(parts, rays, views).items()
        }
        lit = np.isfinite(readings[views]) & ((readings[views] > 0) | (data.kind != "counts"))
        if not (hit := lit & sum(pixels.values(), np.zeros(())).any((-2, -1))).any():
            continue
        corrected = calibration(torch.from_numpy(readings[views][hit][None]).double()).corrected[0].numpy()
        water = {"water": np.maximum(corrected / attenuation("water", data.reference_kev), 0)[:, None, None]}
        behind = transmission(water | {name: path[hit] for name, path in pixels.items()}, spectrum)
        left = np.minimum((behind / transmission(water, spectrum)).mean((1, 2)), 1)
        counts = data.photons * np.exp(-calibration.correction.inverse(torch.from_numpy(corrected)).numpy())
        if options.noise:
            whole = np.maximum(np.rint(counts), 1).astype(np.int64)
            left = random.binomial(whole, left) / whole
        readings[views][hit] = as_stored((counts * left)[None], data, spectrum)[0]
    return Scan(
        readings, scan.scanner, None, sum(solids.shares(parts, grid).values(), np.zeros(grid.shape, np.float32))
    )
