"""One of each public module, as each release could build it.

Run on a release, this writes them to ``layers.pt`` and their state to ``state.pt``; see README.md.
"""

import numpy as np
import torch

import torchmar as tm
from torchmar.compat import torch_radon

DISTANCES = {"source_to_center_mm": 560, "source_to_detector_mm": 980}
SHORT = {"subsets": 2, "iterations": 2, "prior_iterations": 2, "perturbations": 2, "step": 0.02}
SETTINGS = {
    "fbp": {"window": "hann"},
    "li": {"margin_bins": 1},
    "nmar": {"bone_hu": 350},
    "wpsart-tv": {name: SHORT[name] for name in ("subsets", "iterations", "perturbations", "step")},
    "wpsart-pics": SHORT,
    "auto": {"iterations": 2, "denoising": 2},
}


def fan():
    beam = tm.FanBeam(views=24, bins=28, bin_mm=24, **DISTANCES)
    return tm.Projector(beam, tm.ImageGrid(size=16, pixel_mm=22))


def cone():
    beam = tm.ConeBeam(views=16, rows=8, bins=20, row_mm=24, bin_mm=34, **DISTANCES)
    return tm.Projector(beam, tm.VolumeGrid(size=12, pixel_mm=29, slices=4, slice_mm=14))


def layers(A, alpha=0.5):
    """By name. Arguments differ from their defaults, so that a lost one shows."""
    spectrum = tm.Spectrum([45, 70, 100], [1, 2, 1])
    volume = {"volume": True} if len(A.image_shape) == 3 else {}
    variation = tm.TotalVariation(epsilon=1e-3, **({"aspect": A.grid.aspect} if volume else {}))
    penalty = tm.PriorImagePenalty(alpha=torch.nn.Parameter(torch.tensor(alpha)), base=variation)
    model = tm.PolyenergeticProjector(A, spectrum, ("water", "titanium"), reference_kev=60)
    made = {
        "projector": A,
        "backprojection": tm.FBP(A, window="hann"),
        "water": tm.WaterCorrection(spectrum, reference_kev=60),
        "polyenergetic": model,
        "corrected": tm.WaterCorrectedProjector(A, spectrum, reference_kev=60),
        "segmentation": tm.MetalSegmentation(A, threshold_hu=2500, water_per_cm=0.2),
        "trace": tm.MetalTrace(A, margin_bins=1),
        "interpolation": tm.LI(**({"rows": True} if volume else {})),
        "normalised": tm.NMAR(A, offset=0.5),
        "tissues": tm.TissuePrior(bone_hu=200, water_per_cm=0.2, **volume),
        "sart": tm.BlockSART(
            model, subsets=2, iterations=2, superiorization=tm.Superiorization(penalty, perturbations=2, step=0.02)
        ),
    }
    for name, settings in SETTINGS.items():
        trained = {"alpha": torch.nn.Parameter(torch.tensor(alpha))} if name == "wpsart-pics" else {}
        made[name] = tm.make_method(A, tm.DataFormat(kind="log"), spectrum=spectrum, method=name, **settings, **trained)
    if not volume:
        made["radon"] = torch_radon.RadonFanbeam(16, np.linspace(0, 6, 12), 40, clip_to_circle=True)
        made["radon-v2"] = torch_radon.ParallelBeam(20, (0, 3, 12))
        made["penalised"] = tm.make_method(A, spectrum=spectrum, penalty=penalty.base, iterations=2)
    return torch.nn.ModuleDict(made)


def everything(*, cones, alpha=0.5):
    return torch.nn.ModuleDict({"fan": layers(fan(), alpha)} | ({"cone": layers(cone(), alpha)} if cones else {}))


if __name__ == "__main__":
    trained = everything(cones=hasattr(tm, "ConeBeam"), alpha=0.25)
    torch.save(trained, "layers.pt")
    torch.save(trained.state_dict(), "state.pt")
