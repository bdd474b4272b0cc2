"""How much memory a rank needs, and what to do when the ensemble does not fit.

The constants are fitted to the ocean and T51 cases of docs/performance.md.
"""

import math
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.decomposition.ensemble import FEW_MEMBERS, LARGE_STATE
from parenkf.engine.reading.schedule import slab_bytes
from parenkf.engine.update.stride import KEPT_MAPS
from parenkf.errors import RunError
from parenkf.parallel.memory import room_for_a_rank
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

MIB = 1 << 20
START_UP = 215 * MIB  # Python, its libraries and the kernels
_SPAN_BYTES = 4 * MIB
_LONGEST_SPAN = 1 << 16
_SLABS_IN_USE = 6
# Bytes
_SHARED_COLUMN = 30
_OWN_COLUMN = 60
_MASK_VALUE = 0.3
_SHARED_OBSERVATION = 110
_OWN_OBSERVATION = 90
_KEPT_ROW = 110
_SMALLEST_BAND = 8 * MIB
_SAFE_SHARE = 0.9  # of the memory that is free


class JobSize(NamedTuple):
    """The sizes that memory depends on."""

    schema: Schema
    values: int  # of one member, that are stored
    members: int
    observations: int
    extra_states: int = 0
    cycling: bool = False
    static: int = 0  # states beside the members


def stored_values(schema: Schema, counts: np.ndarray) -> int:
    """From a survey's counts: the analysed values that are not land, and all auxiliary ones."""
    return int(counts[: len(schema.fields)].sum()) + schema.full_size - schema.size


def bytes_a_value(job: JobSize, config: Config, ranks: int) -> float:
    """All that is stored beside each value of the state, the members included."""
    size = np.dtype(config.filter.precision).itemsize
    states = job.members + job.extra_states
    if job.cycling:
        lag = config.cycle.smoother_lag
        saved = -(-((config.cycle.count or 0) if lag == "full" else lag) // (config.cycle.save_every or 1))
        beside = 3 * 8 + size * states * (saved + 1 if lag else 0)  # the time sums, and the smoother's past
    else:
        beside = 0 if job.members < FEW_MEMBERS and job.values / ranks * size > LARGE_STATE else 3 * size  # statistics
    placed_by_state = config.localization.vertical and config.localization.vertical_coordinate != "native"
    beside += size * (job.static + bool(config.ensemble.recentre) + 2 * config.output.influence)
    return size * states + beside + 16 * config.inflation.adaptive + size * bool(placed_by_state)


def imbalance_for(share: float) -> float:
    """How many times the mean `share` of bytes a rank with little work may be given."""
    return min(1.4 + 32 * MIB / max(share, 1), 3.0)


def shared_bytes(job: JobSize) -> float:
    """What a node holds once."""
    return _SHARED_COLUMN * float(job.schema.first_column[-1]) + _SHARED_OBSERVATION * job.observations


def own_bytes(job: JobSize, config: Config, ranks: int, held: float, observed: float) -> float:
    """What a rank needs beside start-up and the ensemble, for its fractions of the state and the observations."""
    size = np.dtype(config.filter.precision).itemsize
    settings = config.filter
    members = job.members + job.static
    if settings.scheme.probits:
        size = 8
    more = 3 * settings.scheme.probits + bool(job.static) + 3 * config.output.influence
    copies = (
        more
        + (1 + (settings.draws_perturbations or settings.scheme.ranked)) * settings.sub_ensembles
        + (config.inflation.adaptive and not settings.scheme.serial)
    )
    slabs = _SLABS_IN_USE * min(slab_bytes(ranks), size * job.schema.full_size * job.members)
    domain = _OWN_COLUMN * float(job.schema.first_column[-1]) + _MASK_VALUE * job.schema.full_size
    observations = (_OWN_OBSERVATION + _KEPT_ROW + copies * members * size) * job.observations
    maps = 1.5 * KEPT_MAPS * (config.localization.stride > 1)
    return slabs + maps + held * domain + observed * observations


class Budget:
    """The constructor is collective, and refuses a job that cannot fit."""

    def __init__(self, world: World, config: Config, job: JobSize, may_stream: bool = False) -> None:
        """With `may_stream`, an ensemble that does not fit is shared out in bands."""
        self.job = job
        ranks = world.size
        self._bytes_a_value = bytes_a_value(job, config, ranks)
        share = job.values * self._bytes_a_value / ranks
        room = room_for_a_rank(world)
        rest = own_bytes(job, config, ranks, 1 / ranks, min(1.3 / ranks, 1)) + shared_bytes(job) / ranks
        if rest + min(share, _SMALLEST_BAND) > room:
            raise RunError(
                f"each of {ranks} ranks needs some {rest / MIB:,.0f} MiB for the grid and the observations alone, but "
                f"only {max(room, 0) / MIB:,.0f} MiB are free; use more nodes or more memory a rank, "
                "or thin the observations"
            )
        asked = (config.ensemble.memory_mb or math.inf) * MIB
        self.allowed = min(asked, max(_SAFE_SHARE * (room - rest), _SMALLEST_BAND))
        self.imbalance = 1.0 if ranks == 1 else min(imbalance_for(share), max(self.allowed / share, 1.1))
        self.bands = 1
        if may_stream and share * self.imbalance > self.allowed:
            self.imbalance = 1.0 if ranks == 1 else imbalance_for(math.inf)
            self.bands = math.ceil(share * self.imbalance / self.allowed)
        members = job.members * np.dtype(config.filter.precision).itemsize
        self.span_elements = min(int(min(_SPAN_BYTES, self.allowed / 4)) // members, _LONGEST_SPAN)

    def fits(self, values: int) -> bool:
        """Whether this rank can keep so many values of the state in memory."""
        return values * self._bytes_a_value <= self.allowed
