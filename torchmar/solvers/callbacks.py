"""How a solver reports its progress."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Iteration:
    """What a callback is told after each iteration. Tensors are detached, and keep the batch's dimensions."""

    number: int  # from 1
    total: int
    image: Tensor
    scalars: dict[str, Tensor] = field(default_factory=dict)
    stage: str = "solver"


Callback = Callable[[Iteration], None]


def in_stage(callback: Callback | None, stage: str) -> Callback | None:
    """The same callback, with each iteration labelled as part of this stage of a method."""
    return None if callback is None else lambda iteration: callback(dataclasses.replace(iteration, stage=stage))


def converting(callback: Callback | None, convert: Callable[[Tensor], Tensor]) -> Callback | None:
    """The same callback, with each image converted first, as to other units."""
    if callback is None:
        return None
    return lambda iteration: callback(dataclasses.replace(iteration, image=convert(iteration.image)))
