"""A rank's share of one observation file, and what it makes of that."""

from typing import NamedTuple

from parenkf.observations.table import Table


class Share(NamedTuple):
    """The part `number`, counted from 0, of so many even `parts`."""

    number: int
    parts: int

    def of(self, count: int) -> range:
        """Return this share's run of so many bytes or rows."""
        return range(count * self.number // self.parts, count * (self.number + 1) // self.parts)


WHOLE = Share(0, 1)


class PartRead(NamedTuple):
    """The file's observations are every share of the first of the `tables`, then every share of the next, and so on."""

    tables: list[Table]
    assumed: tuple[object, ...] = ()  # how it was read, which all shares must agree on; None where it did not matter
    follows: tuple[int, int] | None = None  # the places in a linked list that it starts from and leads on to
