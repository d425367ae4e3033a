"""``auto`` beside mbirtorch's ``recon_plastic_metal``, on a cone scan from XCIST that has no scatter."""

import functools
import importlib.util
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from printing import header, row
from scoring.data import Data, UnavailableError
from scoring.published import xcist_cone

import torchmar
from torchmar import metrics
from torchmar.physics.calibration import Calibration

SEED = 6  # a knee with a titanium plate and steel screws, in a full turn


class Settings(NamedTuple):
    """Those of mbirtorch's that matter here, by its own names."""

    sharpness: float
    num_metal: int = 1
    weight_type: str = "transmission"
    beta: float = 0.002
    num_BH_iterations: int = 3


# Its best near the metal, on a binned copy of the scan. These two were level there.
TRIALS = [Settings(sharpness=0), Settings(sharpness=-1)]


def plastic_metal(scan: torchmar.Scan, settings: Settings, compile_mode: str = "auto") -> np.ndarray:
    """The volume in HU, for a circle with a flat, upright and centred detector, and a centred grid of cubes.

    mbirtorch knows no spectrum, so it is given our water correction. It solves for all that the rays cross, and the
    scanner's grid is cut from that.
    """
    import mbirtorch

    beam, grid, calibration = scan.scanner.geometry, scan.scanner.image, Calibration(scan.scanner.data)
    assert isinstance(beam, torchmar.ConeBeam)
    readings = calibration(torch.from_numpy(scan.sinogram.astype(np.float32))).corrected.numpy()
    readings = np.ascontiguousarray(readings[:, :: -1 if beam.reverse_rows else 1, :: -1 if beam.reverse_bins else 1])
    distances = beam.source_to_detector_mm, beam.source_to_center_mm
    model = mbirtorch.ConeBeamModel(beam.shape, beam.view_angles() + np.pi / 2, *distances, compile_mode=compile_mode)
    model.set_params(delta_det_channel=beam.bin_mm, delta_det_row=beam.row_mm, axial_pad_fraction=1.0, verbose=0)
    model.auto_set_recon_geometry()

    sides = np.roll(grid.shape, -1)  # its slices come last
    wanted = np.array(model.get_params("recon_shape")) * model.get_params("delta_voxel") / grid.pixel_mm
    margins = [max(math.ceil(each), 0) for each in (wanted - sides) / 2]
    shape = tuple((sides + 2 * np.array(margins)).tolist())
    model.set_params(recon_shape=shape, delta_voxel=grid.pixel_mm, recon_slice_offset=0.0)
    model.set_params(sharpness=settings.sharpness)
    weights = mbirtorch.gen_weights(readings, settings.weight_type)
    chosen = {name: getattr(settings, name) for name in ("num_metal", "beta", "num_BH_iterations")}
    per_mm, _ = model.recon_plastic_metal(readings, weights, logfile_path=None, **chosen)
    per_mm = per_mm[tuple(slice(margin, margin + side) for margin, side in zip(margins, sides, strict=True))]
    return calibration.to_hu(10 * torch.from_numpy(per_mm).permute(2, 0, 1)).numpy()


def compare_with_mbirtorch(data: Data) -> None:
    def report(name: str, reconstruct: Callable[[], np.ndarray]) -> None:
        started = time.process_time()
        image = reconstruct()
        spent = time.process_time() - started
        scores = metrics.score(image, scan.truth_hu, scan.truth_metal, scan.scanner.image.pixel_mm)
        row(name, *(f"{scores[region]:.0f} HU" for region in ("body", "near", "bone")), f"{spent:.0f} s")

    try:
        if importlib.util.find_spec("mbirtorch") is None:
            raise UnavailableError('it is not installed; pip install ".[mbirtorch]" brings it')
        title, scan, *_ = xcist_cone(data, SEED)
    except UnavailableError as error:
        print(f"\nNo comparison with mbirtorch: {error}.")
        return
    header(title, "RMSE in the body", "Near the metal", "In bone", "Processor time")
    torchmar.reconstruct(scan)  # compiles the kernels
    for method in ("fbp", "nmar", "auto"):
        report(f"torchmar `{method}`", functools.partial(torchmar.reconstruct, scan, method=method))
    for settings in TRIALS:
        named = ", ".join(f"`{name}={value}`" for name, value in settings._asdict().items())
        report(f"mbirtorch, {named}", functools.partial(plastic_metal, scan, settings))
