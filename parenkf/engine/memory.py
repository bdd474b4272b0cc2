"""The memory that a rank needs, and what to do when the ensemble does not fit.

The constants are fitted to the ocean and T51 cases of docs/performance.md.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.density import sample_rows
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import FEW_MEMBERS, LARGE_STATE
from parenkf.engine.decomposition.partition import cut_regions, partition, work_of
from parenkf.engine.decomposition.stacks import STACK_BYTES, STATISTICS, Stack, cut_stacks, values_a_stack
from parenkf.engine.problem import Problem
from parenkf.engine.reading.schedule import slab_bytes
from parenkf.engine.update.stride import KEPT_MAPS
from parenkf.errors import RunError
from parenkf.kernels.search.reach import mark_reaching
from parenkf.kernels.search.tree import ball_tree
from parenkf.parallel.memory import room_for_a_rank
from parenkf.parallel.world import World
from parenkf.scheme.covariances import USUAL_MODES
from parenkf.scheme.scheme import Scheme
from parenkf.state.fields import Field
from parenkf.storage.sources import FileSource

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
_COPIES_OF_OBSERVED = 3
_BAND_OF_ARRAYS = 64 * MIB
_SMALLEST_BAND = 8 * MIB
_SAFE_SHARE = 0.9  # of the memory that is free
MOST_RANKS = 1 << 17
_RANKS_LOOKED_AT = 16
_OBSERVATIONS_LOOKED_AT = 4096
_REGIONS_A_RANK = 4  # with fewer, the partition here is coarser than the job's own


def bytes_a_value(problem: Problem, scheme: Scheme, ranks: int) -> float:
    """Return the bytes that are stored for each value of the state, the members included."""
    size = scheme.solver.dtype.itemsize
    states = problem.members + problem.extra_states
    if problem.cycling:
        others = 3 * 8 + size * states * problem.other_ensembles  # with the time sums
    else:
        others = (
            0 if problem.members < FEW_MEMBERS and problem.values / ranks * size > LARGE_STATE else 3 * size
        )  # statistics
    localization = scheme.localization
    is_by_column = localization.vertical_coordinate != "native" or localization.surface_level == "ground"
    placed_by_state = localization.vertical and is_by_column
    others += size * (problem.static_states + scheme.recentres + 2 * scheme.diagnostics.influence)
    return size * states + others + 16 * scheme.inflation.adaptive + size * bool(placed_by_state)


def imbalance_for(share: float) -> float:
    """Return how many times the mean `share` of bytes a rank with little work may be given."""
    return min(1.4 + 32 * MIB / max(share, 1), 3.0)


def shared_bytes(problem: Problem) -> float:
    """Return the bytes that a node holds once."""
    return _SHARED_COLUMN * float(problem.schema.first_column[-1]) + _SHARED_OBSERVATION * problem.density.observations


def own_bytes(problem: Problem, scheme: Scheme, ranks: int, held: float, observed: float) -> float:
    """Return the bytes that a rank needs beside start-up and the ensemble, for its fractions of the state and the
    observations.
    """
    size = scheme.solver.dtype.itemsize
    solver = scheme.solver
    added = problem.static_states + scheme.states_expected(problem.schema)
    members = problem.members + added * (1 + 8 // size)  # their own rows are kept too, in double precision
    modes = scheme.localization.vertical_modes
    members += 2 * (problem.members + added) * (int(modes) or USUAL_MODES) if modes else 0  # the modulated rows, twice
    if solver.method.probits:
        size = 8
    more = 3 * solver.method.probits + bool(added) + 3 * scheme.diagnostics.influence
    more += 6 * (scheme.diagnostics.hx or scheme.diagnostics.impact)  # each member's H(x), before and after
    copies = (
        more
        + (1 + (solver.draws_perturbations or solver.method.ranked)) * solver.sub_ensembles
        + (scheme.inflation.adaptive and not solver.method.serial)
    )
    slabs = _SLABS_IN_USE * min(slab_bytes(ranks), size * problem.schema.full_size * problem.members)
    domain = _OWN_COLUMN * float(problem.schema.first_column[-1]) + _MASK_VALUE * problem.schema.full_size
    observations = (_OWN_OBSERVATION + _KEPT_ROW + copies * members * size) * problem.density.observations
    maps = 1.5 * KEPT_MAPS * (scheme.localization.stride > 1)
    return slabs + maps + held * domain + observed * observations


def may_stream(problem: Problem, scheme: Scheme) -> bool:
    """Return whether the state can be updated a band at a time, with no look at the rest."""
    if not (problem.cheap_in_rows and problem.observed):
        return False
    sources = problem.observed.screened.sources
    return not (scheme.needs_whole_ensemble or scheme.has_background or sources.functions or sources.quantities)


def may_stay_in_files(problem: Problem, scheme: Scheme) -> bool:
    """Return whether the scheme lets the maps of a stride go to the slabs of the members' files."""
    needs_all = scheme.needs_whole_ensemble or scheme.diagnostics.influence
    return bool(problem.files and scheme.localization.stride > 1 and not needs_all)


def _most_asked(problem: Problem, streams: bool) -> float:
    """Bytes of the ensemble on a rank."""
    if problem.resources.memory_mb:
        return problem.resources.memory_mb * MIB
    return _BAND_OF_ARRAYS if streams and problem.held_by_caller else math.inf


class Budget:
    """The constructor is collective, and refuses a job that cannot fit."""

    def __init__(self, world: World, scheme: Scheme, problem: Problem) -> None:
        ranks = world.size
        self._bytes_a_value = bytes_a_value(problem, scheme, ranks)
        share = problem.values * self._bytes_a_value / ranks
        room = room_for_a_rank(world)
        rest = own_bytes(problem, scheme, ranks, 1 / ranks, min(1.3 / ranks, 1)) + shared_bytes(problem) / ranks
        if rest + min(share, _SMALLEST_BAND) > room:
            raise RunError(
                f"each of {ranks} ranks needs some {rest / MIB:,.0f} MiB for the grid and the observations alone, but "
                f"only {max(room, 0) / MIB:,.0f} MiB are free; use more nodes or more memory a rank, "
                "or thin the observations"
            )
        asked = _most_asked(problem, streams=False)
        self._free = max(_SAFE_SHARE * (room - rest), _SMALLEST_BAND)
        self.allowed = min(asked, self._free)
        self.imbalance = 1.0 if ranks == 1 else min(imbalance_for(share), max(self.allowed / share, 1.1))
        self.bands = 1
        streams = may_stream(problem, scheme)
        band = min(self.allowed, _most_asked(problem, streams))
        if streams and share * self.imbalance > band:
            self.imbalance = 1.0 if ranks == 1 else imbalance_for(math.inf)
            self.bands = math.ceil(share * self.imbalance / band)
        states = problem.members + scheme.states_expected(problem.schema)
        members = states * scheme.solver.dtype.itemsize
        self.span_elements = min(int(min(_SPAN_BYTES, self.allowed / 4)) // members, _LONGEST_SPAN)

    def fits(self, values: int) -> bool:
        """Return whether this rank can keep so many values of the state in memory."""
        return values * self._bytes_a_value <= self.allowed

    def fits_in_files(self, stack: int, observed: int) -> bool:
        """Return whether a rank can keep a stack of so many values a member, and so many values that H reads."""
        return self.fits(stack) and _COPIES_OF_OBSERVED * observed * self._bytes_a_value <= self._free


def stacks_for(
    domain: Domain, source: FileSource, scheme: Scheme, tied: Sequence[Sequence[Field]], budget: Budget
) -> list[Stack]:
    """Return stacks that fit the budget, in bands whose maps a rank can keep."""
    size = scheme.solver.dtype.itemsize
    localization = scheme.localization
    values = values_a_stack(domain, min(STACK_BYTES, budget.allowed) / (size * (len(source) + STATISTICS)))
    modes = int(localization.vertical_modes) or USUAL_MODES if localization.vertical_modes else 1
    layers = max(field.levels for group in tied for field in group) if tied and localization.vertical else 1
    columns = KEPT_MAPS * localization.stride**2 // (size * len(source) ** 2 * modes * layers)
    return cut_stacks(source, tied, values, max(columns, 1), 1 if localization.vertical else None)


class Memory(NamedTuple):
    """Bytes of one rank."""

    resident: float
    ensemble: float
    shared: float  # the part that it has in common with the other ranks of its node


class Footprint:
    """The memory that a job would take on any number of ranks, from how its state would be shared out."""

    def __init__(self, world: World, scheme: Scheme, problem: Problem) -> None:
        """Collective: gather what the estimates need."""
        density = problem.density
        self.scheme = scheme
        self.problem = problem
        self.density = density
        self._regions = cut_regions(world, problem.schema, problem.survey.depth, scheme, problem.members)
        self._work = work_of(world, self._regions, density, scheme)
        self._sample = density.sample.take(sample_rows(np.arange(len(density.sample.point)), _OBSERVATIONS_LOOKED_AT))

    def _fraction_reaching(self, balls: np.ndarray, ranks: int) -> float:
        sample = self._sample
        taper = self.density.taper
        if not len(sample.point) or not (self.scheme.localization.active or self.scheme.inflation.adaptive):
            return 1 / ranks
        marked = np.zeros(len(sample.point), bool)
        mark_reaching(ball_tree(balls, taper.period), sample.xyz[sample.point], sample.kind, taper, marked)
        return float(marked.mean())

    def of_largest_rank(self, ranks: int) -> Memory:
        """Return the bytes of the largest rank, if the job is shared out to so many ranks."""
        problem = self.problem
        scheme = self.scheme
        regions = self._regions
        whole = problem.values * bytes_a_value(problem, scheme, ranks)
        used_ranks = max(min(ranks, len(regions.stored) // _REGIONS_A_RANK), 1)
        rank = partition(self._work, regions.stored, used_ranks, imbalance_for(whole / ranks))
        fractions = np.bincount(rank, regions.stored) / problem.values * used_ranks / ranks
        most = _most_asked(problem, may_stream(problem, scheme))
        most = min(most, STACK_BYTES) if may_stay_in_files(problem, scheme) else most
        found = []
        for number in np.argsort(-fractions)[:_RANKS_LOOKED_AT]:
            if fractions[number]:
                rows = self._fraction_reaching(regions.ball[rank == number], ranks)
                ensemble = min(whole * fractions[number], most)
                found.append((ensemble + own_bytes(problem, scheme, ranks, fractions[number], rows), ensemble))
        total, ensemble = max(found)
        return Memory(total + START_UP + shared_bytes(problem), ensemble, shared_bytes(problem) * (ranks > 1))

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
