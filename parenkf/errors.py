"""The failures that end a run with one message, and the log that warnings go to."""

import contextlib
import difflib
import logging
from collections.abc import Iterable, Iterator, Mapping

log = logging.getLogger("parenkf")

OVERFLOW_ADVICE = "look for an observation with a wild value, and set observations.outlier_sigma"


class RunError(RuntimeError):
    """A failure with a known cause outside the input: a model that crashed, a full disk."""

    exit_status = 1


class InputError(ValueError):
    """Bad input or settings. The message names the file, row or key."""

    exit_status = 2


def as_run_error(error: OSError | MemoryError) -> RunError:
    if isinstance(error, MemoryError):
        return RunError(f"a rank ran out of memory ({error}); use more ranks, or set ensemble.memory_mb")
    return RunError(f"{error.filename or 'a file operation failed'}: {error.strerror or error}")


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Warnings go to the list instead of the log."""
    held: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record.getMessage())
        return False

    log.filters.insert(0, hold)
    try:
        yield held
    finally:
        log.removeFilter(hold)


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
