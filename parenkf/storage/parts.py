"""Fitting together the parts of the state that ranks hold, by their coordinates."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, offsets
from parenkf.parallel.transpose import Round, Transpose
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.horizontal import is_longitude
from parenkf.state.inference import infer_schema
from parenkf.storage.containers import Held

Positions = list[dict[str, Array]]  # by rank and dimension: where its entries lie in the whole


def _union(pieces: list[Array], longitude: bool) -> tuple[int, list[Array]]:
    values = np.unique(np.concatenate(pieces))
    turn = 0
    if longitude and len(values) > 1 and np.diff(values).max() > 1.5 * (360 - np.ptp(values)) > 0:
        turn = int(np.diff(values).argmax()) + 1  # a region across the line where longitudes start again
    places = [(np.searchsorted(values, piece) - turn) % len(values) for piece in pieces]
    falling = any(len(piece) > 1 and (np.diff(piece) < 0).all() for piece in places)
    return len(values), [len(values) - 1 - place if falling else place for place in places]


def _merge(world: World, held: Held) -> tuple[Catalog, dict[str, Array]]:
    """A dimension with a coordinate of its name is matched by value. A list of points is joined in rank order."""
    catalog = held.catalog
    sizes = {dim: size for v in catalog.values() for dim, size in zip(v.dims, v.shape, strict=True)}
    own = {name: v.values for name, v in catalog.items() if name not in held.arrays}
    layout = {name: v.dims for name, v in catalog.items()}, len(next(iter(held.arrays.values())))
    layouts, all_sizes, all_values = zip(*world.gather((layout, sizes, own)), strict=True)
    if any(other != layouts[0] for other in layouts):
        raise InputError("every rank must pass the same variables, dimensions and number of members")
    differing = [catalog[n] for n in own if any(not np.array_equal(v[n], own[n], equal_nan=True) for v in all_values)]
    joined = (
        {v.dims[0] for v in differing if len(v.dims) == 1} if own else {v.dims[-1] for v in catalog.values() if v.dims}
    )
    positions: Positions = [{} for _ in range(world.size)]
    for dim in sizes:
        counts = [rank[dim] for rank in all_sizes]
        if dim in own and catalog[dim].dims == (dim,) and dim in joined:
            sizes[dim], places = _union([rank[dim] for rank in all_values], bool(is_longitude(catalog[dim])))
        elif dim in joined:
            sizes[dim], places = sum(counts), np.split(np.arange(sum(counts)), offsets(counts)[1:-1])
        elif len(set(counts)) > 1 or any(dim in v.dims and not joined & set(v.dims) for v in differing):
            raise InputError(
                f"the ranks' parts cannot be fitted together along {dim!r}; give it a coordinate of global indices"
            )
        else:
            places = [np.arange(counts[0])] * world.size
        for rank, place in zip(positions, places, strict=True):
            rank[dim] = place
    merged = {}
    for name, variable in catalog.items():
        shape = tuple(sizes[dim] for dim in variable.dims)
        merged[name] = dataclasses.replace(variable, shape=shape)
        if name in own and joined & set(variable.dims):
            whole = np.full(shape, np.nan, np.result_type(*(rank[name] for rank in all_values), np.float32))
            for rank, values in zip(positions, all_values, strict=True):
                whole[np.ix_(*(rank[dim] for dim in variable.dims))] = values[name]
            merged[name].load = lambda whole=whole: whole  # type: ignore[misc]
    return merged, positions[world.rank]


class MemorySource:
    """Both the source and the sink of an analysis. Parts may overlap, as halos do."""

    def __init__(self, world: World, held: Held, config: Config) -> None:
        catalog, positions = _merge(world, held) if world.size > 1 else (held.catalog, {})
        self.world, self.schema, self.members = (
            world,
            infer_schema(catalog, config),
            len(next(iter(held.arrays.values()))),
        )
        for name in set(self.schema.names) - set(held.arrays):
            raise InputError(f"{name} has no member dimension, so it cannot be analysed")
        every = np.arange(self.schema.full_size, dtype=self.schema.index_type)
        index, self._arrays = [], {}
        for name, item in self.schema.by_name.items():
            index.append(
                (
                    item.view(every)[np.ix_(*(positions[d] for d in item.dims))] if positions else item.view(every)
                ).ravel()
            )
            shape = (self.members, *held.catalog[name].shape)
            self._arrays[name] = (
                held.arrays[name] if name in held.arrays else np.broadcast_to(held.catalog[name].values, shape)
            )
        counts = np.array(world.gather(sum(map(len, index))))
        self._bounds = offsets([len(part) for part in index])
        self._transpose = Transpose(world, world.share_rows(np.concatenate(index), counts), offsets(counts))
        self.results = {
            name: np.array(held.arrays[name], np.result_type(held.arrays[name].dtype, np.float32))
            for name in self.schema.names
        }

    def __len__(self) -> int:
        return self.members

    def label(self, member: int) -> str:
        return f"index {member}"

    def load(self, turn: Round, whole: Array) -> None:
        parts = {
            rank: np.concatenate(
                [a[rows.start : rows.stop].reshape(len(rows), -1) for a in self._arrays.values()],
                axis=1,
                dtype=whole.dtype,
            )
            for rank, rows in turn.items()
        }
        whole[:] = np.nan
        self._transpose.gather(turn, parts, whole)
        self.schema.mask_missing(whole)

    def _split(self, part: Array) -> dict[str, Array]:
        pieces = zip(self.schema.names, np.split(part, self._bounds[1:], axis=1), strict=False)
        return {name: piece.reshape(len(part), *self.results[name].shape[1:]) for name, piece in pieces}

    def store(self, turn: Round, whole: Array) -> None:
        parts = {rank: np.empty((len(rows), self._bounds[-1]), whole.dtype) for rank, rows in turn.items()}
        self._transpose.scatter(turn, whole, parts)
        for rank, rows in turn.items():
            for name, values in self._split(parts[rank]).items():
                np.copyto(self.results[name][rows.start : rows.stop], values, where=~np.isnan(values))

    def own_part(self, whole: Array) -> dict[str, Array]:
        """This rank's part of one vector that every rank has."""
        return {
            name: values[0]
            for name, values in self._split(whole[None, self._transpose.part_of(self.world.rank)]).items()
        }

    def whole_of(self, part: Mapping[str, Array]) -> Array:
        """Collective: the reverse of `own_part`."""
        with self.world.together():
            if any(np.shape(part.get(name, ())) != result.shape[1:] for name, result in self.results.items()):
                raise InputError("`previous` is not the result of an analysis of these variables on this grid")
        mine = np.full(self._bounds[-1], np.nan)
        mine[: self._bounds[len(self.results)]] = np.concatenate([np.ravel(part[name]) for name in self.results])
        whole = np.full(self.schema.full_size, np.nan)
        whole[self._transpose.order] = self.world.share_rows(mine, np.diff(self._transpose.bounds))
        return whole
