"""Messages between just the ranks that they concern, so that ranks far apart need not wait for each other."""

import collections
from collections.abc import Callable, Mapping
from typing import Any

from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World, wait_for

_TAG = 1
_MOST_UNDER_WAY = 64  # calls of `send`, which bounds what a slow receiver has to hold


class Mailbox:
    """All ranks must go through their messages in one common order, and send before they receive at each step."""

    def __init__(self, world: World) -> None:
        self.world = world
        self._under_way: collections.deque[list[Any]] = collections.deque()

    def send(self, outgoing: Mapping[int, Floats]) -> None:
        """Returns before they arrive. The arrays must not change."""
        if outgoing:
            if len(self._under_way) == _MOST_UNDER_WAY:
                wait_for(self._under_way.popleft())
            self._under_way.append([self.world.comm.Issend(array, rank, _TAG) for rank, array in outgoing.items()])

    def receive(self, incoming: Mapping[int, Floats], meanwhile: Callable[[], bool] | None = None) -> None:
        """Fill an array from each of some ranks. It calls `meanwhile` for as long as that has work."""
        if incoming:
            self.world.messages += len(incoming)
            self.world.bytes_received += sum(array.nbytes for array in incoming.values())
            wait_for([self.world.comm.Irecv(array, rank, _TAG) for rank, array in incoming.items()], meanwhile)

    def finish(self) -> None:
        """Wait until all that was sent has left."""
        while self._under_way:
            wait_for(self._under_way.popleft())
