"""Training examples with their fits, and the loss."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

import torchmar
from torchmar.metrics.truth import Truth
from torchmar.support.files import atomic

_SHARES = {"near": 0.6, "body": 0.3, "rest": 0.1}  # of the loss


class Examples(Dataset):
    """Each pair's truth, regions and fit. They are made on first use, and then read from ``folder``."""

    def __init__(self, pairs: Subset, folder: Path) -> None:
        self.scanner: torchmar.Scanner = pairs.dataset.scanner  # type: ignore[attr-defined]
        self._pairs = pairs
        self._folder = folder
        self._auto = torchmar.ShortAuto(
            torchmar.Projector(self.scanner.geometry, self.scanner.image), self.scanner.data
        )
        folder.mkdir(exist_ok=True)

    def __len__(self) -> int:
        return len(self._pairs)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        path = self._folder / f"{index}.pt"
        if not path.exists():
            with atomic(path) as temporary:
                torch.save(self._made(self._pairs[index]), temporary)
        return torch.load(path)

    def _made(self, pair: Mapping[str, Tensor]) -> dict[str, Tensor]:
        fit = self._auto.fit(pair["sinogram"])
        scored = Truth(self._auto.to_hu(pair["truth"]).numpy(), pair["mask"].numpy(), self.scanner.image.pixel_mm)
        near, body = torch.from_numpy(scored.near), torch.from_numpy(scored.body)
        rest = ~body & (pair["mask"] == 0) & ~fit["metal"]
        return fit | {"truth": pair["truth"], "near": near, "body": body, "rest": rest}


def loss_of(image: Tensor, example: Mapping[str, Tensor]) -> Tensor:
    """The RMSE divided by untrained ``auto``'s, so that each scan counts the same, averaged over three regions."""
    ratios = []
    for region, share in _SHARES.items():
        errors = (
            ((each - example["truth"]) * example[region]).square().sum((-2, -1)) for each in (image, example["image"])
        )
        ours, untrained = (each + 1e-8 for each in errors)
        ratios.append(share * (ours / untrained).sqrt().mean())
    return torch.stack(ratios).sum()
