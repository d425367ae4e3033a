# What type checkers and editors see in place of the lazy loading. tests/test_api.py keeps the two equal.

from torchmar import datasets, metrics
from torchmar.completion import LI, NMAR, MetalSegmentation, MetalTrace, TissuePrior
from torchmar.datasets.evaluation import evaluate
from torchmar.datasets.subjects import simulate
from torchmar.geometry import ConeBeam, FanBeam, ImageGrid, ParallelBeam, VolumeGrid
from torchmar.io.descriptions.scanners import load_scanner
from torchmar.io.projections.scans import load_scan, save_scan
from torchmar.io.user_formats import register_reader
from torchmar.methods.auto.short import ShortAuto
from torchmar.methods.base import Method, Problem, Result
from torchmar.methods.factory import make_method
from torchmar.methods.registry import register_method
from torchmar.physics.calibration import DataFormat
from torchmar.physics.materials import attenuation
from torchmar.physics.polyenergetic import PolyenergeticProjector, WaterCorrectedProjector
from torchmar.physics.scan import Scan, Scanner
from torchmar.physics.spectrum import Spectrum
from torchmar.physics.water import WaterCorrection
from torchmar.pipeline.arrays import correct_image, reconstruct
from torchmar.pipeline.calibration import calibrate
from torchmar.projection import FBP, Projector
from torchmar.simulation import Implant
from torchmar.solvers import BlockSART, Iteration, PriorImagePenalty, Superiorization, TotalVariation
from torchmar.support.errors import InputError, TorchmarNote, TorchmarWarning

__version__: str

__all__ = [
    "FBP",
    "LI",
    "NMAR",
    "BlockSART",
    "ConeBeam",
    "DataFormat",
    "FanBeam",
    "ImageGrid",
    "Implant",
    "InputError",
    "Iteration",
    "MetalSegmentation",
    "MetalTrace",
    "Method",
    "ParallelBeam",
    "PolyenergeticProjector",
    "PriorImagePenalty",
    "Problem",
    "Projector",
    "Result",
    "Scan",
    "Scanner",
    "ShortAuto",
    "Spectrum",
    "Superiorization",
    "TissuePrior",
    "TorchmarNote",
    "TorchmarWarning",
    "TotalVariation",
    "VolumeGrid",
    "WaterCorrectedProjector",
    "WaterCorrection",
    "attenuation",
    "calibrate",
    "correct_image",
    "datasets",
    "evaluate",
    "load_scan",
    "load_scanner",
    "make_method",
    "metrics",
    "reconstruct",
    "register_method",
    "register_reader",
    "save_scan",
    "simulate",
]
