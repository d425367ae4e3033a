"""Train a small CNN to improve the prior, through the unrolled solver, on simulated scans.

    python scripts/train.py
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 scripts/train.py

The loss is taken on the final image only, so all that the network learns comes back through the solver.
"""

import os
import time
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchmar

FIELD_MM = 320.0
LOSS_HU = 100.0  # errors below this count squared, and larger ones linearly
WINDOW_HU = 400.0
SOLVER: dict[str, Any] = {
    "iterations": 3,
    "subsets": 6,
    "perturbations": 4,
    "step": 0.05,
    "alpha": 0.2,
    "line_search": False,
}


def make_scanner(size: int) -> torchmar.Scanner:
    geometry = torchmar.FanBeam(
        views=size, bins=size * 3 // 2, bin_mm=1.3 * FIELD_MM / size, source_to_center_mm=540, source_to_detector_mm=950
    )
    grid = torchmar.ImageGrid(size=(size, size), pixel_mm=FIELD_MM / size)
    return torchmar.Scanner(geometry, grid, torchmar.DataFormat(kind="counts", kvp=120, photons=2e5))


def random_scan(scanner: torchmar.Scanner, seed: int) -> torchmar.Scan:
    """An oval body with fat, organs, bone and gas in it, and one to three titanium implants."""
    random, (x, y) = np.random.default_rng(seed), scanner.image.coordinates_mm()
    radii = random.uniform((115, 85), (150, 120))
    body = np.hypot(x / radii[0], y / radii[1])
    hu = np.where(body < 0.88, 40.0, -100.0)
    for value in random.choice([-100, 0, 90, 400, 900, -1000], 9, p=[0.2, 0.15, 0.2, 0.2, 0.2, 0.05]):
        (across, up), (a, b) = random.uniform(-0.55, 0.55, 2) * radii, random.uniform(8, 32, 2)
        hu[np.hypot((x - across) / a, (y - up) / b) < 1] = value
    implants = [
        torchmar.Implant(
            center_mm=tuple(random.uniform(-0.5, 0.5, 2) * radii), radii_mm=tuple(random.uniform(7, 14, 2))
        )
        for _ in range(random.integers(1, 4))
    ]
    return torchmar.simulate(np.where(body < 1, hu, -1000), scanner, implant=implants, seed=seed)


def make_examples(scanner: torchmar.Scanner, seeds: range) -> TensorDataset:
    """Sinograms, their FBP and NMAR images in 1/cm, the truth in HU, and where that is free of metal."""
    scans = [random_scan(scanner, seed) for seed in seeds]
    sinograms, truth, metal = (
        torch.tensor(np.stack([getattr(scan, name) for scan in scans]))
        for name in ("sinogram", "truth_hu", "truth_metal")
    )
    projector = torchmar.Projector(scanner.geometry, scanner.image)
    fbp, nmar = (torchmar.make_method(projector, scanner.data, method=name) for name in ("fbp", "nmar"))
    return TensorDataset(sinograms, torch.stack([nmar(sinograms), fbp(sinograms)], dim=1), truth, metal == 0)


class LearnedPrior(nn.Module):
    """wPSART-PICS, whose prior is NMAR's image plus a correction from a CNN. Untrained, the correction is zero."""

    def __init__(self, scanner: torchmar.Scanner, width: int = 16) -> None:
        super().__init__()
        last = nn.Conv2d(width, 1, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.network = nn.Sequential(
            nn.Conv2d(2, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            last,
        )
        projector = torchmar.Projector(scanner.geometry, scanner.image)
        self.method = torchmar.make_method(projector, scanner.data, method="wpsart-pics", **SOLVER)

    def forward(self, sinogram: Tensor, images: Tensor) -> Tensor:
        """The reconstruction in HU."""
        features = torch.asinh(self.method.to_hu(images) / WINDOW_HU)
        prior = images[:, 0] + 0.1 * self.network(features)[:, 0]
        return self.method.to_hu(self.method(sinogram, prior=prior))


@torch.no_grad()
def evaluate(model: LearnedPrior, examples: list[Tensor], log: SummaryWriter, epoch: int) -> float:
    """The RMSE outside the metal, in HU."""
    sinograms, images, truth, tissue = examples
    found = model(sinograms, images)
    error = float((found - truth)[tissue].square().mean().sqrt())
    log.add_scalar("unseen/rmse_hu", error, epoch)
    pair = torch.cat([found[0], truth[0]], dim=1)
    log.add_image("unseen/result_and_truth", (pair / WINDOW_HU + 0.5).clamp(0, 1), epoch, dataformats="HW")
    print(f"epoch {epoch}: {error:.1f} HU on unseen scans", flush=True)
    return error


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--size", default=64, type=click.IntRange(16, 1024), help="The image's side in pixels.")
@click.option("--scans", default=64, type=click.IntRange(4), help="Scans to train on. A quarter as many test.")
@click.option("--epochs", default=12, type=click.IntRange(1))
@click.option("--batch", default=4, type=click.IntRange(1), help="Scans in a step of each process.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="By default a new folder under runs/.")
def main(size: int, scans: int, epochs: int, batch: int, out: Path | None) -> None:
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    on_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if on_gpus else "cpu")
    torch.manual_seed(0)
    scanner = make_scanner(size)
    model = LearnedPrior(scanner).to(device)
    trained: nn.Module = model
    if processes > 1:
        dist.init_process_group("nccl" if on_gpus else "gloo", device_id=device if on_gpus else None)
        trained = DistributedDataParallel(model, broadcast_buffers=False)  # the buffers are constants

    examples = make_examples(scanner, range(scans))
    sampler: DistributedSampler = DistributedSampler(examples, processes, rank)
    loader = DataLoader(examples, batch, sampler=sampler)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=epochs * len(loader))
    if rank == 0:
        out = out or Path("runs") / time.strftime("train-%Y%m%d-%H%M%S")
        log = SummaryWriter(out)
        unseen = [part.to(device) for part in make_examples(scanner, range(scans, scans + scans // 4)).tensors]
        before = after = evaluate(model, unseen, log, 0)

    for epoch in range(1, epochs + 1):
        sampler.set_epoch(epoch)
        for parts in loader:
            sinograms, images, truth, tissue = (part.to(device) for part in parts)
            errors = (trained(sinograms, images) - truth) * tissue / LOSS_HU
            loss = nn.functional.huber_loss(errors, torch.zeros_like(errors))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
            if rank == 0:
                log.add_scalar("train/loss", loss.item(), schedule.last_epoch)
        if rank == 0:
            after = evaluate(model, unseen, log, epoch)

    if rank == 0:
        torch.save(model.network.state_dict(), Path(log.log_dir) / "network.pt")
        log.close()
        print(f"untrained {before:.1f} HU, trained {after:.1f} HU; see tensorboard --logdir {out}")
    if processes > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
