"""The accelerated proximal gradient method, for an objective ``data(x) + β · prior(x)``. Step k is

x' = prox_{β_k prior}(a step down the data term from z)
z  = x' + momentum_k · (x' - x)
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchmar.solvers.checkpoints import State
from torchmar.solvers.priors import Prior
from torchmar.support.tensors import per_item

DataStep = Callable[[int, Tensor, Tensor], Tensor]  # from k, z and x to the moved z
_MOST_MOMENTUM = 0.9


def nesterov(step: int) -> float:
    return min(step / (step + 3), _MOST_MOMENTUM)


def falling(first: Tensor, last: Tensor | float, steps: int) -> Tensor:
    """A β for each step along a new first axis, in a geometric sequence."""
    progress = torch.linspace(0, 1, steps, dtype=first.dtype, device=first.device)
    return first * (last / first) ** progress.reshape(-1, *(1 for _ in first.shape))


class ProximalGradient:
    """Iterating over it takes one step at a time, and yields k, counted from 0.

    Attributes:
        iterate, ahead: x and z.
    """

    def __init__(
        self,
        data_step: DataStep,
        prior: Prior,
        start: Tensor,
        strengths: Sequence[Tensor | float] | Tensor,
        momentum: Callable[[int], float] = nesterov,
    ) -> None:
        self._data_step = data_step
        self._prior = prior
        self._strengths = strengths
        self._momentum = momentum
        self._done = 0
        self.iterate = self.ahead = start

    def __iter__(self) -> Iterator[int]:
        for step in range(self._done, len(self._strengths)):
            self._take(step)
            yield step

    def _take(self, step: int) -> None:
        new = self._prior(self._data_step(step, self.ahead, self.iterate), self._strengths[step])
        self.ahead = self.iterate.lerp(new, 1 + self._momentum(step))
        self.iterate = new

    def restart_where(self, items: Tensor, image: Tensor) -> None:
        """The ``items`` of the batch, a mask ``(N,)``, go on from ``image`` without momentum."""
        self.iterate = torch.where(per_item(items, image), image, self.iterate)
        self.ahead = torch.where(per_item(items, image), image, self.ahead)

    def state(self) -> State:
        """For a checkpoint, which adds the number of steps that are done."""
        return {"image": self.iterate, "ahead": self.ahead} | self._prior.state

    def restore(self, state: State) -> None:
        self.iterate = state["image"]
        self.ahead = state["ahead"]
        self._done = int(state["done"])
        self._prior.state = {"dual": state["dual"]} if "dual" in state else {}
