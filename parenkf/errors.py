"""The failures that end a run with one message, and the log that warnings go to."""

import contextvars
import difflib
import importlib
import logging
from collections.abc import Iterable, Mapping
from typing import Any

log = logging.getLogger("parenkf")
news = logging.getLogger("parenkf.cycles")  # a line for each cycle, at the level INFO
news.propagate = False
MOST_WARNINGS = 200

OVERFLOW_ADVICE = "look for an observation with a wild value, and set observations.outlier_sigma"


class RunError(RuntimeError):
    """A failure with a known cause outside the input: a model that crashed, a full disk."""

    exit_status = 1


class InputError(ValueError):
    """Bad input or settings. The message names the file, row or key."""

    exit_status = 2


def as_run_error(error: OSError | MemoryError) -> RunError:
    """A failure of the system, in words for a user."""
    if isinstance(error, MemoryError):
        return RunError(f"a rank ran out of memory ({error}); use more ranks, or set ensemble.memory_mb")
    return RunError(f"{error.filename or 'a file operation failed'}: {error.strerror or error}")


def library_for(path: object, form: str, module: str) -> Any:
    """Import the library that reads a file's format, or say how to install it. The extra has the format's name."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # eccodes raises the second if its binary library is absent
        raise InputError(
            f"{path} is {form}, which needs the package {module.partition('.')[0]} ({error}); "
            f"install it with: pip install 'parenkf[{form.lower()}]'"
        ) from None


class Warnings:
    """Where a run's warnings go. Each is kept once, and unless `held` it is logged too."""

    def __init__(self, held: bool = False) -> None:
        self.held = held
        self.said: list[str] = []

    def add(self, message: str) -> None:
        """Keep a message, unless it has been said or too many have."""
        if message not in self.said and len(self.said) < MOST_WARNINGS:
            self.said.append(message)
            if not self.held:
                log.warning(message)

    def __enter__(self) -> list[str]:
        self._token = _current.set(self)
        return self.said

    def __exit__(self, *failure: object) -> None:
        _current.reset(self._token)


_current: contextvars.ContextVar[Warnings | None] = contextvars.ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Say what may be wrong, and what to do about it. Call it on every rank, or within `World.together`."""
    (_current.get() or Warnings()).add(message)


def warn_of_idle_setting(setting: str, reason: str) -> None:
    """Warn that a setting has no effect."""
    warn(f"{setting} has no effect, since {reason}; correct it, or leave it out")


def warnings_so_far() -> list[str]:
    """Return the present run's warnings, in order."""
    return list((_current.get() or Warnings()).said)


def refuse_if_warned() -> None:
    """For `--strict`."""
    warnings = warnings_so_far()
    if warnings:
        raise InputError(f"--strict allows no warning, and there is this one: {warnings[0]}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest of `known`, or else lists them."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"there are: {listing(names) or 'none'}"


def listing(names: Iterable[object], most: int = 20) -> str:
    """Names with commas between, and a count for those beyond the `most`."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def counted(counts: Mapping[str, int]) -> str:
    """Return a text such as "12 assimilated, 3 outside". Counts of 0 are left out."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"
