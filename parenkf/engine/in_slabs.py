"""The strided update of members in files. The maps go to the slabs, and each value is updated where it lies."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.stacks import STATISTICS, EnsembleInFiles, Stack, size_of
from parenkf.engine.engine import Engine
from parenkf.engine.observing.observed_values import Picker
from parenkf.engine.update.full_update import FullUpdate
from parenkf.engine.update.increments import LargestIncrements
from parenkf.engine.update.state_update import overflow_of
from parenkf.engine.update.stride import Stage, Stride
from parenkf.kernels.arrays.inflation import member_mean, moments, recentre
from parenkf.kernels.arrays.maps import SPARE_VALUES
from parenkf.kernels.arrays.pieces import put_piece, put_runs, take_piece
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.numerics.arrays import Buffer, Floats, Indices, Integers, Mask, offsets
from parenkf.parallel.memory import return_freed_memory
from parenkf.parallel.threads import in_threads
from parenkf.state.fields import Schema
from parenkf.state.slabs import MemberSlab, Slab

PIECE_BYTES = 2 << 20  # of all members, which stay in cache through all stages of the update


class SlabRead(NamedTuple):
    """The masks and the centre that are read with the members of a slab."""

    fills: Floats  # by member: the number that means missing, beside NaN
    wet: Mask  # (planes, columns): where values are analysed
    centre: Floats | None = None  # (1, planes, columns): a background to move the members to


class StackFiles(Protocol):
    """The files that a stack is read from and written to. Its `values` are the members, and then the `STATISTICS`."""

    @property
    def passes_on(self) -> bool:
        """Whether some results are written by other ranks, so that all must take their stacks in step."""

    def read(self, slab: Slab, out: Floats) -> SlabRead:
        """Fill `out` (members, planes, columns), on one rank alone."""

    def write(self, slab: Slab, values: Floats) -> None:
        """Write what this rank can of an updated slab, alone."""

    def pass_on(self, stacks: Mapping[int, Stack], values: Sequence[Floats]) -> None:
        """Collective, if it `passes_on`: have the rest of each rank's stack written. `values` are this rank's."""


class _Held(NamedTuple):
    """A slab of the stack that is in memory."""

    slab: Slab
    first_plane: int  # among the stack's
    values: Floats  # (members and statistics, planes, columns)
    fills: Floats
    wet: Floats  # 1 or 0
    centre: Floats | None


def _planes_and_kinds(schema: Schema, stack: Stack) -> tuple[Indices, Indices]:
    """Return the number of each of a stack's planes among all, and of its variable."""
    kinds = [schema.numbers[slab.field.name] for slab in stack]
    planes = np.concatenate([schema.first_plane[k] + slab.planes for k, slab in zip(kinds, stack, strict=True)])
    return planes.astype(np.int32), np.repeat(kinds, [len(slab.planes) for slab in stack]).astype(np.int32)


def _runs_of(columns: Indices) -> Indices:
    """Return the first and the end of each run of consecutive columns."""
    last = np.flatnonzero(np.diff(columns) > 1)
    return np.column_stack([columns[np.append(0, last + 1)], columns[np.append(last, -1)] + 1])


def _span_of(planes: Indices, kinds: Indices, width: int) -> Span:
    """Describe a piece of so many columns, whose elements lie plane by plane, to the stages of the update."""
    count = len(planes) * width
    column = np.tile(np.arange(width, dtype=np.int32), len(planes))
    places = Places(np.empty((0, 3)), column, np.full(count, np.nan), np.repeat(kinds, width))
    no_tiles = Tiles(np.zeros(1, np.int64), np.empty((0, 4)))
    return Span(
        slice(0, count), np.arange(count, dtype=np.int32), np.repeat(planes, width), places, no_tiles, column[:0]
    )


class SlabUpdate:
    """A single pass over the members' files.

    With no `stride`, nothing is assimilated, and the members stay as they are.
    """

    def __init__(self, engine: Engine, stride: Stride | None) -> None:
        """Collective: prepare the pass."""
        assert isinstance(engine.ensemble, EnsembleInFiles)
        self.engine = engine
        self.ensemble = ensemble = engine.ensemble
        self.schema = engine.domain.schema
        self.stride = stride
        self.largest = LargestIncrements(self.schema)
        slabs = [slab for stack in ensemble.stacks for slab in stack]
        holder = np.repeat(ensemble.holder, list(map(len, ensemble.stacks))).tolist()
        observed = engine.observed_values
        self._picker = None if observed is None else Picker(observed, slabs, holder, observed.values)
        return_freed_memory()
        self._room, self._piece = Buffer(), Buffer()

    def _columns_of(self, stack: Stack) -> slice:
        """Return its columns among those of all grids."""
        first = self.schema.columns_of(stack[0].field).start
        return slice(first + stack[0].columns.start, first + stack[0].columns.stop)

    def _layers_of(self, stride: Stride, stack: Stack) -> Integers:
        planes, kinds = _planes_and_kinds(self.schema, stack)
        levels = stride.exact.localizer.levels
        return stride.layers.of(levels.by_plane[planes] if levels else np.full(len(planes), np.nan), kinds)[0][:, 0]

    def _stages(self, stacks: Sequence[Stack]) -> Iterator[tuple[range, Stage | None]]:
        stride = self.stride
        if stride is None:
            return iter([(range(len(stacks)), None)])
        tiles_of = functools.cache(lambda first, end: stride.nodes.tiles_of(slice(first, end)))
        ends = (self._columns_of(stack) for stack in stacks)
        return stride.in_stages(
            stride.keys_for(self._layers_of(stride, stack), tiles_of(columns.start, columns.stop))
            for stack, columns in zip(stacks, ends, strict=True)
        )

    def _read(self, files: StackFiles, stack: Stack) -> list[_Held]:
        members = self.ensemble.members
        states = members + STATISTICS
        room = self._room.room((states * size_of(stack),), self.ensemble.dtype)
        held: list[_Held] = []
        for slab, start in zip(stack, states * offsets([slab.size for slab in stack]), strict=False):
            values = room[start : start + states * slab.size].reshape(states, *slab.shape)
            fills, wet, centre = files.read(slab, values[:members])
            values[members:] = np.nan
            held.append(
                _Held(slab, sum(len(part.wet) for part in held), values, fills, wet.astype(values.dtype), centre)
            )
        return held

    def _interpolation(self, stack: Stack, stage: Stage, width: int) -> Callable[[Indices], FullUpdate]:
        """Return a function that gives the update of a piece, from its columns within the stack."""
        stride = stage.stride
        columns = self._columns_of(stack)
        layers = self._layers_of(stride, stack)
        by_layer = [
            (np.flatnonzero(layers == layer) * width, stage.rows_of_columns(layer, columns))
            for layer in np.unique(layers).tolist()
        ]

        def apply(
            piece: Indices, values: Floats, places: Places, tiles: Tiles, changed: Mask, _: Learning | None
        ) -> int:
            weight = np.take(stride.nodes.weight[columns], piece, 0)
            for starts, rows in by_layer:
                stride.form.in_planes(values, places, starts, np.take(rows, piece, 0), weight, stage.maps, changed)
            return 0

        return lambda piece: stride.update_by(functools.partial(apply, piece))

    def _take(self, held: Sequence[_Held], runs: Indices, piece: Floats) -> Floats:
        """Copy some runs of columns to `piece` (members, planes, width), and return that as (members, elements)."""
        centre = np.empty_like(piece[:1]) if held[0].centre is not None else None
        for part in held:
            take_piece(part.values, part.fills, part.wet, runs, piece, part.first_plane)
            if centre is not None and part.centre is not None:
                take_piece(part.centre, part.fills, part.wet, runs, centre, part.first_plane)
        x = piece.reshape(len(piece), -1)
        if centre is not None:
            recentre(x, centre.ravel())
        return x

    def _update_piece(self, held: Sequence[_Held], columns: Indices, span: Span, update: FullUpdate | None) -> None:
        members = self.ensemble.members
        planes = sum(len(part.wet) for part in held)
        runs = _runs_of(columns)
        # The last piece is padded to the width of the others.
        span = span._replace(on_grid=np.resize(held[0].slab.columns.start + columns, len(span.order) // planes))
        piece = self._piece.room((members, planes, len(span.order) // planes), self.ensemble.dtype)
        x = self._take(held, runs, piece)
        prior_mean = member_mean(x).astype(x.dtype)
        if update:
            self.engine.pipeline.update_span(x, span, update, lambda: self._take(held, runs, np.empty_like(piece)))
        else:
            self.engine.scheme.transforms.forward(x, span.places.kind)  # which refuses a value with no logarithm
        statistics = np.empty((STATISTICS, x.shape[1]), x.dtype)
        statistics[0], statistics[1] = moments(x)
        np.subtract(statistics[0], prior_mean, out=statistics[2])
        for part in held:
            if put_piece(part.values, part.fills, part.wet, runs, piece, part.first_plane):
                raise overflow_of(part.slab.field.name, x.dtype)
            put_runs(part.values[members:], runs, statistics.reshape(STATISTICS, *piece.shape[1:]), part.first_plane)

    def _update(self, held: Sequence[_Held], stage: Stage | None) -> None:
        """Update a stack in pieces, which leave out the columns that are all land."""
        members = self.ensemble.members
        stack = tuple(part.slab for part in held)
        planes, kinds = _planes_and_kinds(self.schema, stack)
        columns = np.flatnonzero(np.max([part.wet.max(0) for part in held], 0))
        if len(columns):
            pieces = -(-members * len(planes) * len(columns) * self.ensemble.dtype.itemsize // PIECE_BYTES)
            # An odd number of cache lines, so that the members do not fall into the same set of the cache
            width = (-(-len(columns) // (pieces * SPARE_VALUES)) | 1) * SPARE_VALUES
            span = _span_of(planes, kinds, width)
            update_of = self._interpolation(stack, stage, width) if stage else lambda piece: None
            parts = np.split(columns, range(width, len(columns), width))
            in_threads(lambda piece: self._update_piece(held, piece, span, update_of(piece)), parts)
        for part in held:
            if self._picker:
                self._picker.pick(MemberSlab(range(members), part.slab), part.values[:members], part.fills)
            self.largest.note_slab(part.slab, part.values[-1])

    def _pass_through(self, files: StackFiles, stack: Stack, stage: Stage | None) -> list[Floats]:
        """Read, update and write one stack, and return its values."""
        clock = self.engine.clock
        clock.enter("read")
        held = self._read(files, stack)
        clock.enter("update")
        self._update(held, stage)
        clock.enter("write")
        for part in held:
            files.write(part.slab, part.values)
        return [part.values for part in held]

    def run(self, files: StackFiles) -> None:
        """Collective: update and write all stacks, and leave the posterior in the engine's observed values."""
        world = self.engine.world
        clock = self.engine.clock
        stacks = self.ensemble.stacks
        first, end = np.searchsorted(self.ensemble.holder, [world.rank, world.rank + 1]).tolist()
        clock.enter("update")
        for run, stage in self._stages(stacks[first:end]):
            mine = range(first + run.start, first + run.stop)
            runs = world.gather(mine) if files.passes_on else []
            # Ranks wait for each other only where they must, since stacks take unlike times.
            for turn in range(max(map(len, runs), default=1)):
                values: list[Floats] = []
                with world.together():
                    for number in mine[turn : turn + 1] if runs else mine:
                        clock.progress("update", number - first, end - first)
                        values = self._pass_through(files, stacks[number], stage)
                if runs:
                    files.pass_on({rank: stacks[run[turn]] for rank, run in enumerate(runs) if turn < len(run)}, values)
            clock.enter("update")
        clock.progress("update", end - first, end - first)
        if self._picker:
            self._picker.deliver(range(self.ensemble.members))
