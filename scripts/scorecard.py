"""Score the methods on every source of scans, and fail if one has got worse than docs/scorecard.json records.

\b
    python scripts/scorecard.py --quick                some cases of every source, as CI does
    python scripts/scorecard.py xcist syndeeplesion    all cases of these
    python scripts/scorecard.py --record               all of everything, into the record and the docs' tables
    python scripts/scorecard.py --quick --ablate all   what each tuned constant earns
"""

import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import torch
from scoring import ablation, record, tables
from scoring.data import Data, UnavailableError
from scoring.measures import Outcome, Settings
from scoring.sources import SOURCES

from torchmar.methods.ablation import ablated
from torchmar.report.pictures import save_panels

_WINDOW_HU = (-300.0, 700.0)
_WORST_SHOWN = 2


def _measure(name: str, key: Any, data: Data, settings: Settings, constants: dict[str, Any]) -> Outcome | str:
    """In a worker with one core. A case that cannot be had gives the reason."""
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings(action="ignore"), ablated(**constants):
            return SOURCES[name].run(data, key, settings)
    except UnavailableError as error:
        return str(error)


def _parsed(setting: str) -> tuple[str, Any]:
    name, equals, text = setting.partition("=")
    if not equals:
        raise click.BadParameter(f"'{setting}' should be NAME=VALUE", param_hint="--set")
    try:
        return name, json.loads(text)
    except json.JSONDecodeError:
        return name, text


def _save_worst(path: Path, name: str, cases: record.Cases, outcomes: dict[str, Outcome]) -> None:
    ratios = tables.case_ratios(name, cases)
    worst = sorted(ratios, key=ratios.__getitem__, reverse=True)[:_WORST_SHOWN]
    rows = [{f"{key}: {label}": image for label, image in outcomes[key].pictures.items()} for key in worst]
    if any(rows):
        save_panels(path, [row for row in rows if row], _WINDOW_HU)


def _run(
    names: Iterable[str], quick: bool, workers: int, *arguments: Any
) -> Iterator[tuple[str, dict[str, Outcome], list[str]]]:
    """Each source's outcomes as they come, and why any of its cases were skipped. ``arguments`` go to ``_measure``."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        keys = {name: SOURCES[name].quick if quick else SOURCES[name].cases for name in names}
        jobs = {name: {str(key): pool.submit(_measure, name, key, *arguments) for key in keys[name]} for name in keys}
        try:
            for name in keys:
                results = {key: job.result() for key, job in jobs.pop(name).items()}
                outcomes = {key: each for key, each in results.items() if isinstance(each, Outcome)}
                yield name, outcomes, [each for each in results.values() if isinstance(each, str)]
        finally:
            pool.shutdown(cancel_futures=True)


def _cases(outcomes: dict[str, Outcome]) -> record.Cases:
    return {key: {"title": each.title, "scores": record.rounded(each.scores)} for key, each in outcomes.items()}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SOURCES)), metavar="[SOURCE]...")
@click.option("--quick", is_flag=True, help="Only some cases of each source.")
@click.option("--record", "recording", is_flag=True, help="Keep the figures, and write the docs' tables from them.")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="A setting for the method under test.")
@click.option("--ablate", multiple=True, metavar="NAME[=VALUE]", help="Change a tuned constant.")
@click.option("--data", type=Path, default=tables.ROOT.parent / "shared" / "data", help="The folder of scans.")
@click.option("--cache", type=Path, default="runs/xcist", show_default=True, help="For the scans that XCIST makes.")
@click.option("--out", type=Path, default="runs/scorecard", show_default=True, help="For figures and pictures.")
@click.option("--workers", type=click.IntRange(1), default=min(os.cpu_count() or 1, 4), show_default=True)
def main(
    names: tuple[str, ...],
    quick: bool,
    recording: bool,
    changes: tuple[str, ...],
    ablate: tuple[str, ...],
    data: Path,
    cache: Path,
    out: Path,
    workers: int,
) -> None:
    if recording and (quick or changes or ablate):
        raise click.UsageError(
            "the record holds all cases with the default settings; leave out --quick, --set and --ablate"
        )
    settings, started, recorded = dict(map(_parsed, changes)), time.monotonic(), record.load()
    if ablate:
        tuned = names or [name for name, source in SOURCES.items() if source.tuned]  # the others must stay unseen
        for label, constants in [trial for text in ablate for trial in ablation.trials(text).items()]:
            runs = _run(tuned, quick, workers, Data(data, cache), settings, constants)
            click.echo(f"{label}: {ablation.losses({name: _cases(each) for name, each, _ in runs}, recorded)}")
        return
    measured: record.Record = {}
    skipped: list[str] = []
    worse: list[str] = []
    out.mkdir(parents=True, exist_ok=True)
    for name, outcomes, reasons in _run(names or SOURCES, quick, workers, Data(data, cache), settings, {}):
        if reasons:
            skipped.append(f"{name}, {len(reasons)} of {len(reasons) + len(outcomes)} cases: {reasons[0]}")
        if outcomes:
            measured[name] = cases = _cases(outcomes)
            worse += [f"{name}: {each}" for each in record.regressions(SOURCES[name], cases, recorded.get(name, {}))]
            _save_worst(out / f"{name}.png", name, cases, outcomes)
            click.echo(f"\n{SOURCES[name].title}\n\n{tables.of_source(name, cases)}")

    record.save(measured, out / "scorecard.json")
    click.echo(f"\n{tables.summary(measured)}\n\nEach source's worst cases are pictured in {out}.")
    for label, lines in (("Skipped", skipped), ("Worse", worse)):
        for line in lines:
            click.echo(f"{label}: {line}")
    click.echo(f"{len(measured)} sources in {time.monotonic() - started:.0f} s.")
    if recording:
        for name, cases in measured.items():
            merged = recorded.get(name, {}) | cases
            recorded[name] = {str(key): merged[str(key)] for key in SOURCES[name].cases if str(key) in merged}
        recorded = {name: recorded[name] for name in SOURCES if name in recorded}
        record.save(recorded)
        for path, text in tables.pages(recorded).items():
            path.write_text(text, "utf-8")
    elif worse:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
