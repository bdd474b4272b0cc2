"""Members of which each rank of a running model holds a part. The parts are fitted together by their coordinates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.kernels.arrays.sums import is_finite
from parenkf.numerics.arrays import Array, Floats, Indices, offsets
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import is_latitude, is_longitude
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import NeededVariables, infer_schema
from parenkf.state.slabs import Assignment, Slab, cut
from parenkf.storage.containers import UsersArrays
from parenkf.storage.netcdf import refuse_overflow
from parenkf.storage.sources import mask_missing

Positions = list[dict[str, Array | range]]  # by rank and dimension: where its entries lie in the whole


class _Outline(NamedTuple):
    """One rank's part, without its members' values."""

    dims: dict[str, tuple[str, ...]]
    members: int
    sizes: dict[str, int]
    coordinates: dict[str, Array]


def _outline(held: UsersArrays) -> _Outline:
    def may_place(variable: Variable) -> bool:
        return len(variable.long_dims) <= 2 or bool(is_longitude(variable) or is_latitude(variable))

    catalog = held.catalog
    return _Outline(
        dims={name: variable.dims for name, variable in catalog.items()},
        members=len(next(iter(held.arrays.values()))),
        sizes={dim: size for v in catalog.values() for dim, size in zip(v.dims, v.shape, strict=True)},
        coordinates={name: v.values for name, v in catalog.items() if name not in held.arrays and may_place(v)},
    )


def _union(axes: list[Array], longitude: bool) -> tuple[int, list[Array]]:
    values = np.unique(np.concatenate(axes))
    rotation = 0
    if longitude and len(values) > 1 and np.diff(values).max() > 1.5 * (360 - np.ptp(values)) > 0:
        rotation = int(np.diff(values).argmax()) + 1  # a region across the line where longitudes start again
    places = [(np.searchsorted(values, axis) - rotation) % len(values) for axis in axes]
    falling = any(len(axis) > 1 and (np.diff(axis) < 0).all() for axis in places)
    return len(values), [len(values) - 1 - place if falling else place for place in places]


def _merge(catalog: Catalog, parts: list[_Outline]) -> tuple[Catalog, Positions]:
    """A dimension with a coordinate of its name is matched by value. A list of points is joined in rank order."""
    if any((part.dims, part.members) != (parts[0].dims, parts[0].members) for part in parts):
        raise InputError("every rank must pass the same variables, dimensions and number of members")
    shared = {
        name: values for name, values in parts[0].coordinates.items() if all(name in p.coordinates for p in parts)
    }
    differing = [
        catalog[name]
        for name, values in shared.items()
        if any(not np.array_equal(part.coordinates[name], values, equal_nan=True) for part in parts)
    ]
    joined = {v.dims[0] for v in differing if len(v.dims) == 1}
    if not shared and len(parts) > 1:
        joined = {v.dims[-1] for v in catalog.values() if v.dims}
    sizes = dict(parts[0].sizes)
    positions: Positions = [{} for _ in parts]
    for dim in sizes:
        counts = [part.sizes[dim] for part in parts]
        if dim in shared and catalog[dim].dims == (dim,) and dim in joined:
            sizes[dim], places = _union([part.coordinates[dim] for part in parts], bool(is_longitude(catalog[dim])))
        elif dim in joined:
            sizes[dim] = sum(counts)
            places = np.split(np.arange(sum(counts)), offsets(counts)[1:-1])
        elif len(set(counts)) > 1 or any(dim in v.dims and not joined & set(v.dims) for v in differing):
            raise InputError(
                f"the ranks' parts cannot be fitted together along {dim!r}; give it a coordinate of global indices"
            )
        else:
            places = [np.arange(counts[0])] * len(parts)
        for rank, place in zip(positions, places, strict=True):
            rank[dim] = place
    merged = {}
    for name, variable in catalog.items():
        shape = tuple(sizes[dim] for dim in variable.dims)
        merged[name] = dataclasses.replace(variable, shape=shape)
        if name in shared and joined & set(variable.dims):
            whole = np.full(shape, np.nan, np.result_type(*(part.coordinates[name] for part in parts), np.float32))
            for rank, part in zip(positions, parts, strict=True):
                whole[np.ix_(*(rank[dim] for dim in variable.dims))] = part.coordinates[name]
            merged[name].load = lambda whole=whole: whole  # type: ignore[misc]
    return merged, [{dim: _as_range(np.asarray(place)) for dim, place in rank.items()} for rank in positions]


def _as_range(place: Indices) -> Indices | range:
    """A range if they are consecutive, as most are. It then meets a slab without a search."""
    return range(place[0], place[-1] + 1) if len(place) and (np.diff(place) == 1).all() else place


def _meeting(place: Indices | range, side: slice) -> tuple[Indices | range, Indices | range]:
    """Along one dimension: which of a part's entries lie in a slab, and where."""
    if isinstance(place, range):
        first, end = max(place.start, side.start), min(place.stop, side.stop)
        return range(first - place.start, end - place.start), range(first - side.start, end - side.start)
    inside = np.flatnonzero((place >= side.start) & (place < side.stop))
    return _as_range(inside), _as_range(place[inside] - side.start)


def _as_index(sides: Sequence[Indices | range]) -> tuple[Any, ...]:
    """All states, and these entries along each further axis; as slices if possible, which are much the faster."""
    if all(isinstance(side, range) for side in sides):
        return (slice(None), *(slice(side[0], side[-1] + 1) for side in sides))
    return (slice(None), *np.ix_(*sides))


class _Overlap(NamedTuple):
    """Where a rank's part and a slab meet."""

    in_part: tuple[Any, ...]
    in_slab: tuple[Any, ...]
    shape: tuple[int, ...]


class Parts:
    """`arrays` are (states, ...) by variable, on each rank its own part. Parts may overlap, as halos do."""

    most_states: int | None = None
    _are_members = True

    def __init__(self, world: World, schema: Schema, positions: Positions, arrays: Mapping[str, Floats]) -> None:
        self.world = world
        self.schema = schema
        self.positions = positions
        self.arrays = arrays

    @staticmethod
    def of(world: World, held: UsersArrays, config: Config, for_quantities: NeededVariables | None = None) -> "Parts":
        """Collective: the members that the ranks hold."""
        outlines = world.gather_at_root(_outline(held))

        def describe() -> tuple[Schema, Positions]:
            catalog, positions = _merge(held.catalog, outlines)
            schema = infer_schema(catalog, config, for_quantities=for_quantities)
            for mask in (field.mask for field in schema.by_name.values() if field.mask):
                if world.size > 1 and mask.name not in outlines[0].coordinates:
                    raise InputError(f"{mask.name} cannot be fitted together from the ranks' parts; put NaN on land")
            return schema, positions

        schema, positions = made_once(world, describe)
        without_members = set(schema.names) - set(held.arrays)
        if without_members:
            raise InputError(f"{min(without_members)} has no member dimension, so it cannot be analysed")
        members = len(next(iter(held.arrays.values())))
        arrays = dict(held.arrays)
        for name in schema.by_name.keys() - arrays.keys():
            arrays[name] = np.broadcast_to(held.catalog[name].values, (members, *held.catalog[name].shape))
        return Parts(world, schema, positions, {name: arrays[name] for name in schema.by_name})

    def holding(self, arrays: Mapping[str, Floats]) -> "Parts":
        """Other values on the same parts, to which `ensemble.missing` does not apply."""
        other = Parts(self.world, self.schema, self.positions, arrays)
        other._are_members = False
        return other

    def other_states(self, arrays: Mapping[str, Floats] | None, name: str) -> "Parts | None":
        """Further states on the same parts, from the argument `name`. Auxiliary variables may be left out."""
        if arrays is None:
            return None
        for variable in self.schema.names:
            shape = self.arrays[variable].shape[1:]
            if variable not in arrays or arrays[variable].shape[1:] != shape:
                raise InputError(f"`{name}` needs {variable} in the shape of a member, {shape}")
        count = len(arrays[self.schema.names[0]])
        only_read = {
            variable: np.broadcast_to(members[0], (count, *members.shape[1:]))
            for variable, members in self.arrays.items()
        }
        return Parts(self.world, self.schema, self.positions, {v: arrays.get(v, only_read[v]) for v in self.arrays})

    def __len__(self) -> int:
        return len(next(iter(self.arrays.values())))

    def label(self, member: int) -> str:
        return f"index {member}"

    def slabs(self, field: Field, values: int, columns: slice | None = None) -> list[Slab]:
        return cut(field, values, None, columns) if field.name in self.arrays else []

    def begin(self, schedule: Sequence[Assignment]) -> None:
        """Nothing is opened beforehand."""

    def close(self) -> None:
        """Nothing is kept open."""

    def _overlap(self, rank: int, slab: Slab) -> _Overlap | None:
        in_part = []
        in_slab = []
        for dim, side in zip(slab.field.dims, slab.stored_box, strict=True):
            inside, place = _meeting(self.positions[rank][dim], side)
            if not len(inside):
                return None
            in_part.append(inside)
            in_slab.append(place)
        return _Overlap(_as_index(in_part), _as_index(in_slab), tuple(map(len, in_part)))

    def _with_holders(self, assignment: Assignment) -> dict[int, tuple[Floats, _Overlap]]:
        """By the rank that has a slab: those states of this rank's part, and where they meet it."""
        found = {}
        for holder, member_slab in assignment.items():
            overlap = self._overlap(self.world.rank, member_slab.slab)
            if overlap:
                found[holder] = (
                    self.arrays[member_slab.slab.field.name][member_slab.states.start : member_slab.states.stop],
                    overlap,
                )
        return found

    def _with_parts(self, assignment: Assignment) -> dict[int, _Overlap]:
        member_slab = assignment.get(self.world.rank)
        overlaps = (
            {rank: self._overlap(rank, member_slab.slab) for rank in range(self.world.size)} if member_slab else {}
        )
        return {rank: overlap for rank, overlap in overlaps.items() if overlap}

    def read(self, assignment: Assignment, out: Floats) -> None:
        outgoing = {
            holder: np.ascontiguousarray(states[overlap.in_part], out.dtype)
            for holder, (states, overlap) in self._with_holders(assignment).items()
        }
        overlaps = self._with_parts(assignment)
        incoming = {rank: np.empty((len(out), *overlap.shape), out.dtype) for rank, overlap in overlaps.items()}
        self.world.exchange(outgoing, incoming)
        member_slab = assignment.get(self.world.rank)
        if member_slab:
            out[...] = np.nan
            for rank, overlap in overlaps.items():
                member_slab.slab.as_stored(out)[overlap.in_slab] = incoming[rank]
            if self._are_members:
                mask_missing(member_slab.slab, out)

    def write(self, assignment: Assignment, values: Floats) -> None:
        """Collective: copy a slab's `values` into the ranks' parts. NaN means no change."""
        outgoing = {
            rank: np.ascontiguousarray(assignment[self.world.rank].slab.as_stored(values)[overlap.in_slab])
            for rank, overlap in self._with_parts(assignment).items()
        }
        mine = self._with_holders(assignment)
        incoming = {
            holder: np.empty((len(states), *overlap.shape), values.dtype) for holder, (states, overlap) in mine.items()
        }
        self.world.exchange(outgoing, incoming)
        with self.world.together():
            for holder, (states, overlap) in mine.items():
                refuse_overflow(assignment[holder].slab.field.name, incoming[holder], states.dtype)
                new = incoming[holder]
                if not is_finite(new.reshape(len(new), -1)):
                    new = np.where(np.isnan(new), states[overlap.in_part], new)
                states[overlap.in_part] = new
