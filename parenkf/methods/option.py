"""A setting that belongs to a method."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

Fraction = Annotated[float, Meta(gt=0, le=1)]


class Option(NamedTuple):
    """A setting of [filter] that only some methods take. With any other method it is refused, unless it is idle.

    Its rules are given the table [filter]. They apply when the option differs from its default.
    """

    name: str
    kind: Any  # its type, with any limits, as msgspec reads them
    default: Any
    conflict: Callable[[Any], str | None] = lambda settings: None  # why it must be refused, if it must
    idle: Callable[[Any], str | None] = lambda settings: None  # why it has no effect, if it has none
