"""The ``torchmar`` command. Commands import torch only once they run, so that ``--help`` is quick."""

import atexit
import gc
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence

import click

import torchmar
from torchmar.support.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_NO_MEMORY = "out of memory|can't allocate memory|not enough memory"  # as torch says it, on a GPU or a CPU
_COMMANDS = {
    "calibrate": "Find a cone scan's geometry from its views, and write a scanner file.",
    "compare": "Write a page for judging a run, or several methods on a scan.",
    "demo": "Simulate a scan of a spine with screws, and correct it.",
    "evaluate": "Score methods or folders of results on a data set, by size of metal.",
    "reconstruct": "Turn sinograms, DICOM or CT volumes into images with less metal artifact.",
    "simulate": "Write a simulated scan of a phantom, a CT slice or a volume.",
    "slicer": "Write a module for 3D Slicer that runs this torchmar.",
}


class _Commands(click.Group):
    """Each command lives in the module of its name, which loads when the command is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(torchmar.__version__)
def _group() -> None:
    """Training-free metal artifact reduction for CT. Research software, not a medical device."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Bad input exits with status 2 and one line."""
    if arguments is None:  # the process is ours, and searching torch's many objects for garbage slows its start and end
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages: a new volume faults in 512 times fewer
    for stream in (sys.stdout, sys.stderr):  # a code page may lack some characters of a message or a file's name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _group.main(arguments, "torchmar", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        status = 0
    except (InputError, click.ClickException) as error:
        click.echo(f"error: {error.format_message() if isinstance(error, click.ClickException) else error}", err=True)
        status = 2
    except OSError as error:
        click.echo(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}", err=True)
        status = 1
    except click.Abort:
        click.echo("interrupted", err=True)
        status = 130
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search(_NO_MEMORY, str(error)):
            raise
        click.echo("error: out of memory; check the image's size, or use fewer --workers or another --device", err=True)
        status = 1
    sys.exit(status or 0)
