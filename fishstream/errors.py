"""The errors that fishstream raises on purpose. Each message is one line that names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class FishstreamError(Exception):
    """The work could not be done. The base class of every error that fishstream raises."""

    exit_status = 1


class UsageError(FishstreamError):
    """An option or a profile asks for something impossible."""

    exit_status = 2


def closest_match(word: str, valid: Iterable[str]) -> str:
    """Return the valid word that looks most like `word`."""
    return get_close_matches(word, list(valid), n=1, cutoff=0)[0]


def reason(error: BaseException) -> str:
    """Return the cause of a system or library error, without its error number and path."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    line = text.strip().splitlines()[0]
    return line[:1].lower() + line[1:]
