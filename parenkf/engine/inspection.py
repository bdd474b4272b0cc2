"""What is checked in each member as it comes in."""

import zlib
from collections.abc import Callable

import numpy as np

from parenkf.errors import InputError, listing, log
from parenkf.numerics.arrays import Array
from parenkf.parallel.world import World
from parenkf.state.fields import Schema


class Inspection:
    """The first member's mask says what is stored. A point that others lack is stored, and left alone."""

    def __init__(self, schema: Schema, usable: Array, label: Callable[[int], str]) -> None:
        self.schema, self.usable, self.label = schema, usable, label
        self._prints: dict[int, tuple[float, ...]] = {}
        self._odd = np.zeros(schema.size, bool)  # masked in some members but not in all

    def check(self, members: range, vectors: Array) -> None:
        for member, vector in zip(members, vectors, strict=True):
            sums = []
            for item in (item for item in self.schema.fields if item.stored):
                values, usable = vector[item.span], self.usable[item.span]
                with np.errstate(all="ignore"):
                    total = values.sum()
                if not (np.isfinite(total) and usable.all()):
                    present = ~np.isnan(values)
                    if np.isinf(values).any() or not present.any():
                        problem = "an infinite value" if present.any() else "no values"
                        raise InputError(f"member {member + 1}, {self.label(member)}, has {problem} in {item.name}")
                    self._odd[item.span] |= present != usable
                    total = values.sum(where=present, dtype=float)
                sums.append(float(total))
            self._prints[member] = (
                *sums,
                zlib.crc32(vector[: self.schema.size : self.schema.size // 4096 + 1].tobytes()),
            )

    def conclude(self, world: World) -> int:
        """Collective: warn of what was found, and return the number of points that only some members have."""
        found = world.gather((self._prints, np.flatnonzero(self._odd)))
        alike: dict[tuple[float, ...], list[int]] = {}
        for member, mark in sorted(pair for prints, _ in found for pair in prints.items()):
            alike.setdefault(mark, []).append(member)
        for twins in [members for members in alike.values() if len(members) > 1][:3]:
            log.warning(
                f"members {listing((m + 1 for m in twins), 6)} are identical ({listing(map(self.label, twins), 2)})"
            )
        if odd := len(np.unique(np.concatenate([points for _, points in found]))):
            log.warning(f"{odd:,} values are missing in some members but not in all; they are left as they are")
        return odd
