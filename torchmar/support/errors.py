"""What the user is told: errors for bad input, warnings to act on, and notes on what was done."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line prints it and exits with status 2."""


class TorchmarWarning(UserWarning):
    """Something to check, such as a geometry that does not fit the scan, a faulty reading, or an unused setting."""


class TorchmarNote(TorchmarWarning):
    """A routine step in reading or repairing a scan, which needs no action. Filter this class to hide such notes."""


class Note(str):
    """A message that only says what was done. In a list of messages, every other string is a warning."""


def notes_and_warnings(messages: Iterable[str]) -> tuple[list[str], list[str]]:
    """The two kinds apart, in their order and without repeats."""
    unique = dict.fromkeys(messages)
    return [str(each) for each in unique if isinstance(each, Note)], [
        each for each in unique if not isinstance(each, Note)
    ]


def warn(*messages: str, prefix: str = "") -> None:
    """Raise each message as a Python warning, at the line of the user's program that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchmar."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(prefix + message, TorchmarNote if isinstance(message, Note) else TorchmarWarning, level)


def warn_of_lost_gradients(**values: object) -> None:
    """For arguments that are about to become plain numbers."""
    for name, value in values.items():
        parts = value if isinstance(value, list | tuple) else [value]
        if any(getattr(part, "requires_grad", False) for part in parts):
            warn(f"{name} requires a gradient, but is taken as a constant, so it will get none; pass it detached")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest of ``choices``, or else all of them."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


@contextlib.contextmanager
def blaming(where: object) -> Iterator[None]:
    """Start the message of any input error, or failure to read, with the file or table that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{where}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{where}: cannot be read ({error.strerror or error})") from None


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Around a library that reads a user's file. Such libraries raise almost anything on a damaged one."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"is truncated, damaged or not {what} ({detail}); copy or export it again") from None
