"""Train a small network as the denoiser of a short auto, on a folder of clean CT, and score it on other patients.

\b
    python scripts/train.py FOLDER
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 scripts/train.py FOLDER

Each DICOM file, volume or subfolder in FOLDER is a patient, but files with one Patient ID stay together. Every third
patient is held out. Give the same --out again to go on from its last epoch.
"""

import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pydicom
import torch
import torch.distributed as dist
from learning.examples import Examples, loss_of
from learning.network import Network
from learning.warping import warped
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, Subset
from torch.utils.tensorboard import SummaryWriter

import torchmar
from torchmar.support.files import atomic

LEARNING_RATE = 3e-3
WINDOW_HU = 800.0
SUFFIXES = (".dcm", ".nii", ".gz", ".nrrd", ".mha", ".mhd", ".npy")


class Recipe(NamedTuple):
    size: int = 256
    scans: int = 560
    test_scans: int = 40
    epochs: int = 11
    steps: int = 2


def patients(folder: Path) -> tuple[list[Path], list[Path]]:
    """Those to train on, and those that are held out."""
    groups: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and pydicom.misc.is_dicom(path):
            name = pydicom.dcmread(path, stop_before_pixels=True).get("PatientID") or path.name
            groups.setdefault(str(name), []).append(path)
        elif path.is_dir() or path.suffix in SUFFIXES:
            groups[path.name] = [path]
    if len(groups) < 2:
        raise click.UsageError(f"{folder} holds {len(groups)} patient(s); give at least two, so that one is held out")
    held_out = [path for group in list(groups.values())[1::3] for path in group]
    return [path for group in groups.values() for path in group if path not in held_out], held_out


def pairs_of(sources: Sequence[Path | np.ndarray], size: int, count: int, seed: int) -> Subset:
    pairs = torchmar.datasets.SimulatedPairs(sources, size, seed=seed, repeats=count)
    slices = len(pairs) // count
    stride = max(slices // count, 1)  # of many slices, take some from all patients
    return Subset(pairs, range(0, count * stride, stride))


def warped_pairs(pairs: Subset, size: int) -> Subset:
    """As many pairs again as :func:`pairs_of` gave, each from its slice warped in another way."""
    scanner = pairs.dataset.scanner  # type: ignore[attr-defined]
    to_hu = model_for(scanner, nn.Identity(), 0).to_hu
    count = len(pairs.dataset) // len(pairs)  # type: ignore[arg-type]
    truth_of = functools.cache(lambda number: to_hu(pairs.dataset[number]["truth"]).numpy())  # each is a whole scan
    slices = [warped(truth_of(index % count), seed) for seed, index in enumerate(pairs.indices)]
    return pairs_of(slices, size, len(pairs), seed=3)


def model_for(scanner: torchmar.Scanner, network: nn.Module, steps: int) -> torchmar.ShortAuto:
    projector = torchmar.Projector(scanner.geometry, scanner.image)
    return torchmar.ShortAuto(projector, scanner.data, denoiser=network, steps=steps)


def train(folder: Path, out: Path, recipe: Recipe) -> Network:
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    on_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if on_gpus else "cpu")
    _claim(out, {"version": 1, "folder": str(folder.resolve()), **recipe._asdict()})
    seen, held_out = patients(folder)
    plain = pairs_of(seen, recipe.size, recipe.scans // 2, seed=0)
    examples = Examples(plain, out / "fits") + Examples(warped_pairs(plain, recipe.size), out / "warped-fits")
    watched = Examples(pairs_of(held_out, recipe.size, -(-recipe.test_scans // 4), seed=1), out / "held-out-fits")

    torch.manual_seed(0)
    network = Network()
    model = model_for(watched.scanner, network, recipe.steps).to(device)
    sampler: DistributedSampler = DistributedSampler(examples, processes, rank)
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, LEARNING_RATE, recipe.epochs * len(sampler), pct_start=0.1
    )
    parts = {"network": network, "optimizer": optimizer, "schedule": schedule}
    done, checkpoint = 0, out / "checkpoint.pt"
    if checkpoint.exists():
        stored = torch.load(checkpoint, map_location=device)
        done = stored["epoch"]
        for name, part in parts.items():
            part.load_state_dict(stored[name])  # type: ignore[attr-defined]
    trained: nn.Module = model
    if processes > 1:
        dist.init_process_group("nccl" if on_gpus else "gloo", device_id=device if on_gpus else None)
        trained = DistributedDataParallel(model, broadcast_buffers=False)  # the buffers are constants

    log = SummaryWriter(out) if rank == 0 else None
    for epoch in range(done + 1, recipe.epochs + 1):
        torch.manual_seed(epoch * processes + rank)
        sampler.set_epoch(epoch)
        workers = torch.get_num_threads() if epoch == 1 and torch.get_num_threads() > 1 else 0  # to make the fits
        for example in DataLoader(examples, sampler=sampler, num_workers=workers):
            example = {name: each.to(device) for name, each in example.items()}
            loss = loss_of(trained(example, guide=example["withheld"]), example)
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            if log is not None:
                log.add_scalar("train/loss", loss.item(), schedule.last_epoch)
        if log is not None:
            _watch(model, watched, log, epoch)
            with atomic(checkpoint) as temporary:
                states = {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
                torch.save(states | {"epoch": epoch}, temporary)
    if log is not None:
        log.close()
    if processes > 1:
        dist.barrier()
        del trained  # if the wrapper outlives the group, gloo's threads can deadlock as it is freed
        dist.destroy_process_group()
    return network.cpu().eval()


def scored(folder: Path, network: Network, recipe: Recipe) -> torchmar.datasets.Scores:
    """On new scans of the patients that were held out."""
    pairs = pairs_of(patients(folder)[1], recipe.size, recipe.test_scans, seed=2)
    model = model_for(pairs.dataset.scanner, network, recipe.steps)  # type: ignore[attr-defined]
    fit: dict[str, Tensor] = {}

    def untrained(item: Mapping[str, Tensor]) -> Tensor:
        fit.update(model.fit(item["sinogram"]))
        return model.to_hu(fit["image"])

    def trained(_: Mapping[str, Tensor]) -> Tensor:
        return model.to_hu(model(fit, guide=fit["withheld"]))

    return torchmar.evaluate({"auto": untrained, "trained": trained}, pairs, baselines=["nmar"])


def _claim(out: Path, description: dict[str, object]) -> None:
    """Refuse a folder whose stored fits and checkpoint were made with other options."""
    out.mkdir(parents=True, exist_ok=True)
    path = out / "training.json"
    if path.exists() and json.loads(path.read_text("utf-8")) != description:
        raise click.UsageError(f"{out} holds a run with other options (see {path.name}); give those, or another --out")
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(description, indent=1), "utf-8")


@torch.no_grad()
def _watch(model: torchmar.ShortAuto, examples: Examples, log: SummaryWriter, epoch: int) -> None:
    losses = []
    model.eval()
    for example in DataLoader(examples):
        example = {name: each.to(model.denoising.device) for name, each in example.items()}
        image = model(example, guide=example["withheld"])
        losses.append(loss_of(image, example).item())
    model.train()
    shown = model.to_hu(torch.cat([example["image"], image, example["truth"]], dim=-1))
    log.add_image("held_out/auto_trained_truth", (shown / WINDOW_HU + 0.5).clamp(0, 1), epoch)
    log.add_scalar("held_out/loss", loss := sum(losses) / len(losses), epoch)
    print(f"epoch {epoch}: {loss:.3f} of untrained auto's error, on patients that are held out", flush=True)


_USUAL = Recipe()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--size", default=_USUAL.size, type=click.IntRange(32, 1024), help="The image's side in pixels.")
@click.option(
    "--scans", default=_USUAL.scans, type=click.IntRange(2), help="Scans to train on. Half are of warped slices."
)
@click.option("--test-scans", default=_USUAL.test_scans, type=click.IntRange(1), help="Scans to score.")
@click.option("--epochs", default=_USUAL.epochs, type=click.IntRange(1))
@click.option("--steps", default=_USUAL.steps, type=click.IntRange(1), help="Of the short auto.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="runs/train")
def main(folder: Path, out: Path, **options: int) -> None:
    recipe = Recipe(**options)
    try:
        network = train(folder, out, recipe)
        if int(os.environ.get("RANK", 0)) == 0:
            torch.save(network.state_dict(), out / "network.pt")
            scores = scored(folder, network, recipe)
            scores.save(out)
            print(f"\n{scores}\nSee tensorboard --logdir {out}")
    except torchmar.InputError as error:
        raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
