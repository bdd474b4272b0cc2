"""Noticing land that nothing declares: one value, at the same points in every member, among values that differ.

Dry air and open water are blocks of zeros too, but their outlines differ from member to member.
"""

import math

import numpy as np

from parenkf.config.tables import EnsembleSettings
from parenkf.engine.reading.schedule import read_scheduled, schedule_of, slab_values
from parenkf.errors import warn
from parenkf.numerics.arrays import Floats, Integers, Mask
from parenkf.parallel.world import World
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.sources import Source

_SAMPLED = 4096  # values of each variable
_SMALLEST_SHARE = 0.005
_FEWEST = 3


def sample_of(slab: Slab, values: Floats, present: Mask) -> Floats:
    """Sample a slab's values (planes, columns) that are present.

    Over all slabs, the sample is the same on any ranks.
    """
    size = slab.field.grid.size
    stride = slab.field.size // _SAMPLED + 1
    while math.gcd(stride, size) > 1:  # else it would stay in a few columns
        stride += 1
    firsts = -(slab.planes * size + slab.columns.start) % stride
    return np.concatenate(
        [line[k::stride][here[k::stride]] for line, here, k in zip(values, present, firsts, strict=True)]
    )


def commonest(sample: Floats) -> float | None:
    """The value that a noticeable share of a sample has, if there is one."""
    values, counts = np.unique(sample, return_counts=True)
    is_common = len(values) > 1 and counts.max() >= max(_FEWEST, _SMALLEST_SHARE * len(sample))
    return float(values[counts.argmax()]) if is_common else None


def _count_fixed(world: World, source: Source, field: Field, value: float) -> int:
    """The points at which the first and the last member have `value`; 0 unless it looks like land."""
    dtype = np.dtype(float)
    members = (range(1), range(len(source) - 1, len(source)))
    slabs = source.slabs(field, slab_values(world, dtype))
    queues = {
        rank: [MemberSlab(m, slab) for slab in slabs[rank :: world.size] for m in members] for rank in range(world.size)
    }
    holding: Integers = np.zeros(field.planes, np.int64)
    differing = 0
    first = np.empty(0)
    for assignment, values in read_scheduled(world, source, schedule_of(queues), dtype):
        member_slab = assignment.get(world.rank)
        has_moved = False
        if member_slab and member_slab.states == members[0]:
            first = values[0].copy()
        elif member_slab:
            has_moved = not np.array_equal(first == value, values[0] == value)
            holding[member_slab.slab.planes] += (first == value).sum(1)
            differing += int(np.count_nonzero(np.abs(first - values[0]) > 0))
        if world.sum(has_moved):
            return 0
    holding = world.sum(holding)
    has_a_coast = ((holding > 0) & (holding < field.grid.size)).any()  # a whole level of zeros is a boundary
    return int(holding.sum()) if world.sum(differing) and has_a_coast else 0


def warn_of_undeclared_land(world: World, source: Source, common: dict[str, float], settings: EnsembleSettings) -> None:
    """Collective: warn of likely land. `common` has the variables whose first member has one value at many points."""
    settled = settings.missing if isinstance(settings.missing, dict) else {}
    for name, value in common.items() if len(source) > 1 else ():
        count = 0 if name in settled else _count_fixed(world, source, source.schema.by_name[name], value)
        if count:
            warn(
                f"{name} is {value:g} at the same {count:,} points in the first and the last member, and these are "
                f"taken for true values. If they are land, set ensemble.missing = {{ {name} = {value:g} }} or "
                f"ensemble.mask; if not, ensemble.missing = {{ {name} = [] }} says so"
            )
