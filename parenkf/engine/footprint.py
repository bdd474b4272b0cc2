"""The memory of the largest rank of a job that has not been run, from how its state would be shared out."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.decomposition.density import ObservingDensity, sample_rows
from parenkf.engine.decomposition.partition import cut_regions, partition, work_of
from parenkf.engine.memory import MIB, START_UP, JobSize, bytes_a_value, imbalance_for, own_bytes, shared_bytes
from parenkf.engine.reading.land_mask import Survey
from parenkf.kernels.search.reach import mark_reaching
from parenkf.kernels.search.tree import ball_tree
from parenkf.parallel.world import World

MOST_RANKS = 1 << 17
_RANKS_LOOKED_AT = 16
_OBSERVATIONS_LOOKED_AT = 4096
_REGIONS_A_RANK = 4  # with fewer, the partition here is coarser than the job's own


class Memory(NamedTuple):
    """Bytes of one rank."""

    resident: float
    ensemble: float
    shared: float  # the part that it has in common with the other ranks of its node


class Footprint:
    """The memory that a job would take on any number of ranks."""

    def __init__(self, world: World, config: Config, job: JobSize, survey: Survey, density: ObservingDensity) -> None:
        """Collective."""
        self.config = config
        self.job = job
        self.density = density
        self._regions = cut_regions(world, job.schema, survey.depth, config, job.members)
        self._work = work_of(world, self._regions, density, config)
        self._sample = density.sample.take(sample_rows(np.arange(len(density.sample.point)), _OBSERVATIONS_LOOKED_AT))

    def _fraction_reaching(self, balls: np.ndarray, ranks: int) -> float:
        sample = self._sample
        taper = self.density.taper
        if not len(sample.point) or not (self.config.localization.active or self.config.inflation.adaptive):
            return 1 / ranks
        marked = np.zeros(len(sample.point), bool)
        mark_reaching(ball_tree(balls, taper.period), sample.xyz[sample.point], sample.kind, taper, marked)
        return float(marked.mean())

    def of_largest_rank(self, ranks: int) -> Memory:
        """In bytes, when the job is shared out to so many ranks."""
        job = self.job
        config = self.config
        regions = self._regions
        whole = job.values * bytes_a_value(job, config, ranks)
        used_ranks = max(min(ranks, len(regions.stored) // _REGIONS_A_RANK), 1)
        rank = partition(self._work, regions.stored, used_ranks, imbalance_for(whole / ranks))
        fractions = np.bincount(rank, regions.stored) / job.values * used_ranks / ranks
        found = []
        for number in np.argsort(-fractions)[:_RANKS_LOOKED_AT]:
            if fractions[number]:
                rows = self._fraction_reaching(regions.ball[rank == number], ranks)
                ensemble = min(whole * fractions[number], (config.ensemble.memory_mb or math.inf) * MIB)
                found.append((ensemble + own_bytes(job, config, ranks, fractions[number], rows), ensemble))
        total, ensemble = max(found)
        return Memory(total + START_UP + shared_bytes(job), ensemble, shared_bytes(job) * (ranks > 1))

    def ranks_for(self, memory: float, counting_shared: bool) -> int | None:
        """The fewest ranks of so many bytes that the job fits, if any number does."""

        def is_too_few(ranks: int) -> bool:
            needed = self.of_largest_rank(ranks)
            return needed.resident - needed.shared * (not counting_shared) > memory

        enough = 1
        while is_too_few(enough):
            enough *= 2
            if enough > MOST_RANKS:
                return None
        too_few = enough // 2
        while enough - too_few > 1:
            middle = (enough + too_few) // 2
            too_few, enough = (middle, enough) if is_too_few(middle) else (too_few, middle)
        return enough
