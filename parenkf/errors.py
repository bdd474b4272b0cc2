"""The failures that end a run with one message, and the log that warnings go to."""

import difflib
import logging
from collections.abc import Iterable, Mapping

log = logging.getLogger("parenkf")


class RunError(RuntimeError):
    """A failure with a known cause outside the input: a model that crashed, a full disk."""

    exit_status = 1


class InputError(ValueError):
    """Bad input or settings. The message names the file, row or key."""

    exit_status = 2


def as_run_error(error: OSError) -> RunError:
    return RunError(f"{error.filename or 'a file operation failed'}: {error.strerror or error}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest of `known`, or else lists them."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"there are: {listing(names) or 'none'}"


def listing(names: Iterable[object], most: int = 20) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"
