"""Flags that several commands share."""

import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torchmar.methods.settings import Settings

PATH = click.Path(path_type=Path)

scanner = click.option("--scanner", metavar="NAME|FILE", help="A preset (aapm, syndeeplesion) or a scanner file.")
pixel_mm = click.option("--pixel-mm", type=float, help="The image's pixel size, in place of the scanner's.")
config = click.option("--config", type=PATH, help="A TOML file of settings. Flags win over it.")
device = click.option("--device", default="auto", help="cpu, cuda, cuda:1, ...  [default: a GPU if there is one]")
out_folder = click.option("--out", type=PATH, metavar="DIR", help="The run's folder.  [default: a new one under runs/]")
overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results at --out.")


def settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """A flag for each field of :class:`Settings`. One that is not given arrives as ``None``."""
    for name, field in reversed(Settings.model_fields.items()):
        flag = name.replace("_", "-")
        text = field.description if field.default is None else f"{field.description}  [default: {field.default}]"
        if field.annotation is bool:
            option = click.option(f"--{flag}/--no-{flag}", default=None, help=text)
        elif typing.get_origin(field.annotation) is typing.Literal:
            choices = click.Choice(typing.get_args(field.annotation), case_sensitive=False)
            option = click.option(f"--{flag}", type=choices, help=text)
        else:  # Settings parses the text, and says what is wrong with it
            option = click.option(f"--{flag}", metavar="NAME" if name == "metal" else "X", help=text)
        function = option(function)
    return function
