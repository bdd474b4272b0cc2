"""The mask of the first member. It is read before anything else, since land is not stored."""

from typing import NamedTuple

import numpy as np

from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.schedule import read_scheduled, reading_schedule
from parenkf.engine.reading.undeclared_land import commonest, sample_of
from parenkf.errors import InputError, warn
from parenkf.geometry.cells import CellGrid
from parenkf.kernels.arrays.sums import ABSURD
from parenkf.numerics.arrays import Bits, Floats, Integers, Mask
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import Assignment, MemberSlab
from parenkf.storage.sources import Source


class Survey(NamedTuple):
    """The first member's mask, and what follows from it."""

    counts: Integers  # by variable: the values that it has
    wet: list[Bits]  # by variable: a bit for each column that has any
    depth: Integers  # by column of all grids: its analysed values
    slabs: list[tuple[Assignment, Bits]]  # of the variables that lack some, with the bits of this rank's slab
    common: dict[str, float] = {}  # by variable: a value that it has at many points


def mask_source(schema: Schema, field: Field) -> Field:
    """Model noise exists where its variable does."""
    return schema.by_name[field.base_name]


def survey_without_land(schema: Schema) -> Survey:
    """Return the survey of a built-in model, all of whose values exist."""
    depth = np.zeros(schema.first_column[-1], np.int32)
    for field in schema.fields:
        depth[schema.columns_of(field)] += field.planes
    fields = schema.by_name.values()
    wet = [np.packbits(np.ones(field.grid.size, bool)) for field in fields]
    return Survey(np.array([field.size for field in fields]), wet, depth, [])


def present_in(member_slab: MemberSlab | None, values: Floats) -> Mask:
    """Return where the first member has values that are to be analysed. `values` are (1, planes, columns)."""
    present = np.abs(values) < ABSURD
    if member_slab and member_slab.slab.field.mask:
        member_slab.slab.as_stored(present[0])[...] &= member_slab.slab.field.mask.wet_in(member_slab.slab.stored_box)
    return present


def _warn_of_unplaced(field: Field, wet: Bits) -> None:
    if not isinstance(field.grid, CellGrid):
        return
    count = int(np.bitwise_count(wet & np.packbits(np.isnan(field.grid.x) | np.isnan(field.grid.y))).sum())
    if count:
        warn(
            f"{field.name} has values in {count:,} columns to which {' and '.join(field.horizontal.sources[:2])} give "
            "no position, so every observation updates them; complete the coordinates, or set ensemble.mask"
        )


def survey_first_member(world: World, source: Source) -> Survey:
    """Collective: read the first member, and find where it has values."""
    schema = source.schema
    dtype = np.dtype(float)
    fields = list(schema.by_name.values())
    origins = [schema.numbers[mask_source(schema, field).name] for field in fields]
    uses = np.bincount(origins[: len(schema.fields)], minlength=len(fields))
    counts: Integers = np.zeros(len(fields), np.int64)
    depth = np.zeros(schema.first_column[-1], np.int32)
    wet = [np.zeros(-(-field.grid.size // 8), np.uint8) for field in fields]
    samples: dict[str, list[Floats]] = {field.name: [np.empty(0)] for field in schema.fields if field.grid.space}
    inspection = Inspection(world, source, range(1))
    slabs = []
    schedule = reading_schedule(world, source, range(1), dtype, [field for field in fields if field.stored])
    for assignment, values in read_scheduled(world, source, schedule, dtype):
        with world.together():
            present = present_in(assignment.get(world.rank), values)
        slabs.append((assignment, np.packbits(present)))
        member_slab = assignment.get(world.rank)
        if member_slab:
            inspection.note(member_slab, values)
            field = member_slab.slab.field
            columns = member_slab.slab.columns
            number = schema.numbers[field.name]
            levels = present[0].sum(0, dtype=np.int32)
            if field.name in samples:
                samples[field.name].append(sample_of(member_slab.slab, values[0], present[0]))
            counts[number] += levels.sum()
            depth[schema.columns_of(field)][columns] += levels * np.int32(uses[number])
            bits = np.packbits(np.pad(levels > 0, (columns.start % 8, 0)))
            wet[number][columns.start // 8 :][: len(bits)] |= bits
    inspection.refuse_unsound()
    inspection.warn_of_absurd_values()
    for field in schema.parameters if world.is_root else ():  # no file holds them
        counts[schema.numbers[field.name]] = 1
        depth[schema.columns_of(field)] += 1
        wet[schema.numbers[field.name]] = np.packbits([True])
    counts = world.sum(counts)
    wet = [world.either(bits) for bits in wet]
    for field, count in zip(schema.fields, counts, strict=False):
        if field.stored and not count:
            raise InputError(f"{field.name} has no values{f' where {field.mask.name} is not 0' if field.mask else ''}")
    masked = {
        field.name for field, count in zip(fields, counts, strict=True) if schema.leaves_out_land(field, int(count))
    }
    slabs = [
        (assignment, bits)
        for assignment, bits in slabs
        if any(member_slab.slab.field.name in masked for member_slab in assignment.values())
    ]
    for field, bits in zip(schema.fields, wet, strict=False):
        _warn_of_unplaced(field, bits)
    parts = world.gather({name: np.concatenate(sample) for name, sample in samples.items()})
    common = {name: commonest(np.concatenate([part[name] for part in parts])) for name in samples}
    found = {name: value for name, value in common.items() if value is not None}
    return Survey(counts[origins], [wet[k] for k in origins], world.add_up(depth), slabs, found)
