"""Parts that other packages add, through entry points. docs/extending.md says what each must offer."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from parenkf.errors import InputError, RunError, warn

OBSERVATION_FORMATS = "parenkf.observation_formats"
MEMBER_FORMATS = "parenkf.member_formats"
CONVENTIONS = "parenkf.conventions"
METHODS = "parenkf.methods"

_NEEDED = {
    OBSERVATION_FORMATS: ("recognizes", "read"),
    MEMBER_FORMATS: ("recognizes", "open"),
    CONVENTIONS: ("is_recognized", "all_warnings"),
    METHODS: (),
}


class PlugIn(NamedTuple):
    """One entry point, with what it names."""

    title: str  # for a message
    found: Any

    @contextlib.contextmanager
    def blamed(self, doing: str, error_type: type[Exception] = InputError) -> Iterator[None]:
        """Within the block, name this part in any error of its own."""
        try:
            yield
        except (InputError, RunError, MemoryError):
            raise
        except Exception as error:
            raise error_type(f"{self.title} cannot {doing}: {type(error).__name__}: {error}") from error


@functools.cache
def _listed(group: str) -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in sorted(entry_points(group=group), key=lambda entry: entry.name)}


def names_in(group: str) -> list[str]:
    """Return the names of a group's entry points, without loading any."""
    return list(_listed(group))


@functools.cache
def _loaded(group: str, name: str) -> PlugIn | str:
    """Return the part, or a message that says why it is not to be had."""
    entry = _listed(group)[name]
    title = f"the plug-in {name!r} ({entry.value}, in {group})"
    try:
        found = entry.load()
    except (Exception, SystemExit) as error:
        return f"{title} cannot be loaded: {type(error).__name__}: {error}"
    lacking = [needed for needed in _NEEDED[group] if not hasattr(found, needed)]
    return f"{title} cannot be loaded: it has no `{lacking[0]}`" if lacking else PlugIn(title, found)


def part_named(group: str, name: str) -> PlugIn:
    """Return a part that the run needs, or refuse the run."""
    part = _loaded(group, name)
    if isinstance(part, str):
        raise InputError(part)
    return part


def parts_in(group: str) -> dict[str, PlugIn]:
    """Return all of a group that can be loaded, by name."""
    parts = {name: _loaded(group, name) for name in _listed(group)}
    return {name: part for name, part in parts.items() if isinstance(part, PlugIn)}


def warn_of_failures(group: str) -> None:
    """Name each of a group that cannot be loaded. The run goes on without it."""
    for name in _listed(group):
        if isinstance(failure := _loaded(group, name), str):
            warn(f"{failure}; the run goes on without it")


def recognizes(part: PlugIn, path: object) -> bool:
    """Return whether a format takes a file for its own. One that fails on the file does not."""
    try:
        with part.blamed(f"tell whether {path} is in its format"):
            return bool(part.found.recognizes(path))
    except (InputError, RunError) as error:
        warn(f"{error}; it is taken not to be")
        return False
