"""The one exception that stands for a mistake in what the user gave us."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line prints it and exits with status 2."""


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
