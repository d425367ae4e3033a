"""What goes into the pipeline beside the data, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmar.methods.base import Result
from torchmar.methods.settings import Settings
from torchmar.pipeline.large.plan import Plan
from torchmar.pipeline.uncertainty import Extent
from torchmar.preprocess.levels import Levels


@dataclass(frozen=True)
class Recipe:
    """How to solve: the same for all slices of a run."""

    settings: Settings
    device: str = "auto"
    backend: str = "auto"
    in_place: bool = False  # whether the readings may be overwritten
    modules: Mapping[str, Any] = field(default_factory=dict)  # make_method's spectrum, penalty and denoiser
    memory_gb: float | None = None  # the budget for a cone scan, if the user gave one


class Context(NamedTuple):
    """Per-slice context: the user's masks, the intensity scale and the neighbouring slices."""

    metal: np.ndarray | None = None
    ignored: np.ndarray | None = None
    levels: Levels | None = None  # for data without a Hounsfield scale
    neighbours: tuple[tuple[np.ndarray, np.ndarray | None], ...] = ()  # images, each with the mask of its metal
    from_file: bool = False  # if so, the reader has checked the readings, and the run will want pictures
    plan: Plan | None = None  # for a cone scan that is too large to be solved whole


class Solution(NamedTuple):
    result: Result  # in HU, or in the data's own units if the context has levels
    messages: list[str]  # the pipeline's warnings and notes; the method's are in the result
    device: torch.device
    extents: tuple[Extent, ...] = ()  # of the uncertainty in each slice, for one warning about the whole input
