"""A model as a Python class: Lorenz-96, with the ring cut among the ranks of its forecast group."""

from typing import Any

import numpy as np


class Ring:
    def __init__(self, comm: Any, forcing: float = 8.0, step: float = 0.005) -> None:
        self.comm = comm
        self.forcing = forcing
        self.step = step

    def advance(self, state: dict[str, Any], start: float, end: float) -> dict[str, Any]:
        comm = self.comm
        left = (self.comm.rank - 1) % self.comm.size
        right = (self.comm.rank + 1) % self.comm.size
        x = np.array_split(state["state"], comm.size)[comm.rank]
        for _ in range(round((end - start) / self.step)):
            halo = np.concatenate(
                [comm.sendrecv(x[-2:], right, source=left), x, comm.sendrecv(x[:1], left, source=right)]
            )
            x = x + self.step * ((halo[3:] - halo[:-3]) * halo[1:-2] - x + self.forcing)
        return {"state": np.concatenate(comm.allgather(x))}
