"""The one exception that stands for a mistake in what the user gave us."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line prints it and exits with status 2."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest of ``choices``, or else all of them."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
