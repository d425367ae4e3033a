"""What a tuned constant earns: by how much ``auto``'s errors grow over the record's when the constant is changed."""

import ast
import math
from statistics import fmean
from typing import Any, NamedTuple

import click

from scoring import record
from scoring.sources import SOURCES
from torchmar.methods.auto import tuning as for_readings
from torchmar.methods.image import tuning as for_images
from torchmar.support.errors import suggest

FIELDS = (*for_readings.Tuning._fields, *for_images.Tuning._fields)


class Scaled(NamedTuple):
    """Maps a constant, or a tuple of them, to so many times its value. A flag is turned off."""

    times: float

    def __call__(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(self(each) for each in value)
        if isinstance(value, bool):
            return False
        return math.ceil(self.times * value) if isinstance(value, int) else self.times * value


def trials(text: str) -> dict[str, dict[str, Any]]:
    """The changes that ``NAME=VALUE``, ``NAME`` or ``all`` stands for, each under its label."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if name not in FIELDS and text != "all":
        raise click.BadParameter(f"no tuning record has '{name}'; {suggest(name, FIELDS)}", param_hint="--ablate")
    if not equals:
        names = FIELDS if text == "all" else [name]
        return {f"{each} × {times}": {each: Scaled(times)} for each in names for times in (0.5, 2)}
    try:
        return {text: {name: math.inf if value == "inf" else ast.literal_eval(value)}}
    except (ValueError, SyntaxError):
        raise click.BadParameter(f"'{value}' should be a number or a tuple", param_hint="--ablate") from None


def losses(measured: record.Record, recorded: record.Record) -> str:
    """For each source, the mean change in the figure of ``auto`` that suffers most. Above 0 it has got worse."""
    cells = []
    for name, cases in measured.items():
        changes = {}
        for figure in SOURCES[name].figures:
            pairs = [
                [each[key]["scores"].get("auto", {}).get(figure) for each in (cases, recorded[name])] for key in cases
            ]
            if ratios := [record.error_ratio(figure, *pair) for pair in pairs if None not in pair]:
                changes[figure] = math.exp(fmean(map(math.log, ratios))) - 1
        if changes:
            figure = max(changes, key=changes.__getitem__)
            cells.append(f"{name} {changes[figure]:+.1%} ({figure})")
    return ", ".join(cells)
