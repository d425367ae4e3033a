"""Time and memory beside ASTRA, deepinv, RTK and mbirtorch, in one run. It prints the tables of docs/speed.md.

    pip install ".[test]" && pip install --no-deps deepinv
    python scripts/benchmark.py --xcist ../shared/data/xcist
    pip install itk-rtk && python scripts/benchmark.py --only cone
    python scripts/benchmark.py --only large --large 700 1000
    python scripts/benchmark.py --only pairs --anatomy ../shared/data/anatomy
    pip install ".[dev,mbirtorch]" && python scripts/benchmark.py --only mbirtorch --data ../shared/data

A pair is the time of one forward and one back projection by ASTRA's CPU line_fanflat. Run it on an idle machine.
mbirtorch takes long, so its table is made only with --data.
"""

import json
import os
import tempfile
from pathlib import Path

import click
import torch
from benchmarks import cones, large, mbir, pairs, projectors, series
from benchmarks.clock import seconds
from benchmarks.commands import Commands
from scoring.data import Data

import torchmar

_OF_COMMANDS = {"commands": Commands.beside_astra, "busy": Commands.when_busy, "slices": Commands.on_many_slices}
_TABLES = ["projectors", *_OF_COMMANDS, "growth", "cone", "large", "pairs", "series", "mbirtorch"]


@click.command(help=__doc__)
@click.option("--xcist", type=click.Path(exists=True, path_type=Path), help="The folder of the XCIST scans.")
@click.option("--anatomy", type=click.Path(exists=True, path_type=Path), help="Clean CT for the training pairs.")
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="The scorecard's folder of scans.")
@click.option("--only", type=click.Choice(_TABLES), multiple=True, help="Just this table. It may be repeated.")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True, help="Runs to take the median of.")
@click.option("--large", "sizes", type=(int, int), default=(480, 512), help="The large cone's views, and its side.")
@click.option("--one", type=(int, float), hidden=True)
@click.option("--fdk", type=int, hidden=True)
def main(
    xcist: Path | None,
    anatomy: Path | None,
    data: Path | None,
    only: tuple[str, ...],
    rounds: int,
    sizes: tuple[int, int],
    one: tuple[int, float] | None,
    fdk: int | None,
) -> None:
    if fdk:
        operator, projections = torchmar.FBP(cones.cone_projector(fdk)), torch.rand(fdk, fdk, fdk)
        print(seconds(lambda: operator(projections), 1))
        return
    if one:
        print(json.dumps(projectors.ours(projectors.projector(*one), 1)))
        return
    if "mbirtorch" in only and data is None:
        raise click.UsageError("the mbirtorch table needs --data")
    tables = only or _TABLES
    print(f"{os.cpu_count()} cores, {torch.get_num_threads()} threads.")
    if "projectors" in tables:
        projectors.compare_projectors(rounds)
    if chosen := [table for name, table in _OF_COMMANDS.items() if name in tables]:
        with tempfile.TemporaryDirectory() as folder:
            commands = Commands(Path(folder), xcist, rounds)
            for table in chosen:
                table(commands)
    if "growth" in tables:
        projectors.measure_growth()
    if "cone" in tables:
        cones.measure_cones()
    if "large" in tables:
        large.measure_large(*sizes)
    if "pairs" in tables:
        pairs.measure_pairs(anatomy, rounds)
    if "mbirtorch" in tables and data:
        mbir.compare_with_mbirtorch(Data(data, Path("runs/xcist")))
    if "series" in tables:
        series.measure_series(rounds)


if __name__ == "__main__":
    main()
