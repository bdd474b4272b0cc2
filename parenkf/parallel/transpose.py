"""Between the two layouts: a few whole members on a rank, and a part of every member on each rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parenkf.kernels.jit import kernel
from parenkf.numerics.arrays import Array
from parenkf.parallel.world import World

ROUND_BYTES = 8 << 20  # of whole members that a rank holds at once, unless one member is larger

Round = dict[int, range]  # the members that each rank holds whole


def plan_rounds(members: range, holders: Sequence[int], member_bytes: int) -> list[Round]:
    """Deal the members evenly to `holders`, a bounded number at a time."""
    count, total = min(len(holders), len(members)), len(members)
    shares = {
        holders[k * len(holders) // count]: [members[k * total // count : (k + 1) * total // count]]
        for k in range(count)
    }
    return rounds_of(shares, member_bytes)


def rounds_of(shares: dict[int, list[range]], member_bytes: int) -> list[Round]:
    most = max(1, ROUND_BYTES // max(member_bytes, 1))
    queues = {
        rank: [run[i : i + most] for run in runs for i in range(0, len(run), most)] for rank, runs in shares.items()
    }
    turns = max(map(len, queues.values()))
    return [{rank: queue[turn] for rank, queue in queues.items() if turn < len(queue)} for turn in range(turns)]


@kernel
def _pick(whole: Array, index: Array, part: Array) -> None:
    for member in range(len(whole)):
        source, target = whole[member], part[member]
        for i in range(len(index)):
            target[i] = source[np.uint64(index[i])]


@kernel
def _place(part: Array, index: Array, whole: Array) -> None:
    for member in range(len(whole)):
        source, target = part[member], whole[member]
        for i in range(len(index)):
            target[np.uint64(index[i])] = source[i]


class Transpose(NamedTuple):
    """Rank r's part of a member is its values at `order[bounds[r] : bounds[r + 1]]`."""

    world: World
    order: Array
    bounds: Array

    def part_of(self, rank: int) -> Array:
        return self.order[self.bounds[rank] : self.bounds[rank + 1]]

    def scatter(self, turn: Round, whole: Array, parts: dict[int, Array]) -> None:
        """Send out this rank's `whole` (members, size), and fill `parts[holder]` (its members, this rank's part)."""
        me, outgoing = self.world.rank, {}
        if me in turn:
            for rank in range(self.world.size):
                index = self.part_of(rank)
                part = parts[me] if rank == me else np.empty((len(whole), len(index)), parts[me].dtype)
                _pick(whole, index, part)
                if rank != me:
                    outgoing[rank] = part
        self.world.exchange(outgoing, {rank: part for rank, part in parts.items() if rank != me})

    def gather(self, turn: Round, parts: dict[int, Array], whole: Array) -> None:
        """The reverse of `scatter`. Values of `whole` that no rank holds stay as they are."""
        me = self.world.rank
        others = [rank for rank in range(self.world.size) if rank != me] if me in turn else []
        incoming = {rank: np.empty((len(whole), len(self.part_of(rank))), parts[me].dtype) for rank in others}
        self.world.exchange({rank: part for rank, part in parts.items() if rank != me}, incoming)
        if me in turn:
            for rank, part in {**incoming, me: parts[me]}.items():
                _place(part, self.part_of(rank), whole)


def slices(values: Array, turn: Round) -> dict[int, Array]:
    """Each holder's members of `values` (members, part), as views."""
    return {rank: values[members.start : members.stop] for rank, members in turn.items()}
