"""Flags that several commands share."""

import typing
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from torchmar.methods.settings import Settings
from torchmar.support.errors import InputError

if typing.TYPE_CHECKING:
    from torchmar.io.reader import Reader

PATH = click.Path(path_type=Path)
_AS_GIVEN = ("pixel_mm", "key", "dtype", "flat", "dark", "series", "pattern", "metal_mask", "ignore_rays", "binning")

scanner = click.option("--scanner", metavar="NAME|FILE", help="A preset (aapm, syndeeplesion) or a scanner file.")
pixel_mm = click.option("--pixel-mm", type=float, help="The image's pixel size, in place of the scanner's.")
config = click.option("--config", type=PATH, help="A TOML file of settings. Flags win over it.")
device = click.option("--device", default="auto", help="cpu, cuda, cuda:1, ...  [default: a GPU that works, or cpu]")
backend = click.option("--backend", default="auto", help="The projector's back end.  [default: the fastest there is]")
out_folder = click.option("--out", type=PATH, metavar="DIR", help="The run's folder.  [default: a new one under runs/]")
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results at --out.")


def reading(function: Callable[..., Any]) -> Callable[..., Any]:
    """The flags that say how to read an input, which :func:`interpret` takes."""
    flags = [
        scanner,
        pixel_mm,
        config,
        click.option("--series", metavar="N|UID|all", help="Which of a folder's DICOM series."),
        click.option("--pattern", metavar="GLOB", help="Only these files of a folder, such as '*_900x1000.raw'."),
        click.option("--key", help="The sinogram's name in a file that holds several arrays."),
        click.option("--dtype", help="Of a .raw file, such as uint16, or '>f4' for big-endian.  [default: float32]"),
        click.option("--flat", metavar="PATH|KEY", help="For counts, the readings without an object."),
        click.option("--dark", metavar="PATH|KEY", help="For counts, the readings without a beam."),
        click.option("--binning", type=click.IntRange(1), metavar="N", help="Average N x N pixels of a cone's views."),
        click.option("--metal-mask", metavar="FILE", help="Your own metal: a mask, an RTSTRUCT or a SEG."),
        click.option("--metal-structure", metavar="NAME", multiple=True, help="Which of its structures. May repeat."),
        click.option("--ignore-rays", metavar="FILE", help="A mask of bins or rays whose readings must not be used."),
    ]
    for flag in reversed(flags):
        function = flag(function)
    return function


def interpret(flags: dict[str, Any]) -> tuple["Reader", Settings]:
    """What the flags of :func:`reading` and :func:`settings` ask for."""
    from torchmar.io.descriptions import scanners
    from torchmar.io.reader import Reader

    scanner, config = flags["scanner"], flags["config"]
    configured = scanners.read_tables(config) if config else {}
    if flags["pixel_mm"] is not None and not 0 < flags["pixel_mm"] < float("inf"):
        raise InputError(f"--pixel-mm {flags['pixel_mm']:g} should be a length above 0")
    reader = Reader(
        configured,
        scanners.scanner_tables(scanner) if scanner else {},
        scanner or (config and str(config)),
        **{name: flags[name] for name in _AS_GIVEN},
        metal_structure=flags["metal_structure"],
        metal_value=flags.get("metal_value"),
    )
    given = {"method": {name: flags.get(name) for name in Settings.model_fields}}
    return reader, Settings(**scanners.merge(configured, given)["method"])


def settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """A flag for each field of :class:`Settings`. One that is not given arrives as ``None``."""
    return _flags(function, Settings.model_fields)


def settings_but_method(function: Callable[..., Any]) -> Callable[..., Any]:
    return _flags(function, [name for name in Settings.model_fields if name != "method"])


def _flags(function: Callable[..., Any], names: Iterable[str]) -> Callable[..., Any]:
    for name in reversed(list(names)):
        field = Settings.model_fields[name]
        flag = name.replace("_", "-")
        text = field.description if field.default is None else f"{field.description}  [default: {field.default}]"
        if field.annotation is bool:
            option = click.option(f"--{flag}/--no-{flag}", default=None, help=text)
        elif typing.get_origin(field.annotation) is typing.Literal:
            choices = click.Choice(typing.get_args(field.annotation), case_sensitive=False)
            option = click.option(f"--{flag}", type=choices, help=text)
        elif name == "method":
            option = click.option("--method", type=str.lower, metavar="NAME", help=text)
        else:  # Settings parses the text, and says what is wrong with it
            option = click.option(f"--{flag}", metavar="NAME" if name == "metal" else "X", help=text)
        function = option(function)
    return function
