"""The local update of whole columns, with the vertical localization in model space."""

import math
import threading
from collections.abc import Callable, Iterator

import numpy as np

from parenkf.engine.decomposition.partition import COLUMNS_IN_MODEL_SPACE
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.compiled import reduced_gain_of
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.inflation import mean_of_slice
from parenkf.kernels.arrays.transform import product
from parenkf.kernels.local.from_equations import survey
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.kernels.serial.block import weights_between
from parenkf.numerics.arrays import Floats, Indices, Mask

_SUMS_AT_ONCE = 10 << 20  # values, of all places together
_PRODUCTS_AT_ONCE = 1 << 19  # values, which then stay in the cache
_WORTH_SUMMING = 4  # observations at a station, and places that share its sums


def _by_station(stack: Floats, weights: Floats, starts: Indices, out: Floats) -> None:
    """Set `out` (places, the rows of Z, the columns of `stack`) as `ModelSpace._sums` yields it.

    The observations from each of the `starts` weigh alike, so their outer products are summed once for all places.
    """
    lengths = np.diff(starts, append=len(stack))
    order = np.argsort(lengths, kind="stable")
    alike = [stack[starts[lengths == length, None] + np.arange(length)] for length in np.unique(lengths)]
    by_place = np.ascontiguousarray(weights[starts[order]].T)
    _, count, width = out.shape
    step = max(_PRODUCTS_AT_ONCE // (len(starts) * width), 4)
    room = np.empty(len(starts) * step * width)
    for first in range(width - count, width, step):
        last = min(first + step, width)
        products = room[: len(starts) * (last - first) * last].reshape(len(starts), last - first, last)
        for stations, of_stations in zip(
            alike, np.split(products, np.cumsum([len(a) for a in alike])[:-1]), strict=True
        ):
            np.matmul(stations[:, :, first:last].transpose(0, 2, 1), stations[:, :, :last], out=of_stations)
        sums = by_place @ products.reshape(len(starts), -1)
        out[:, first - width + count : last - width + count, :last] = sums.reshape(len(out), last - first, last)


class ModelSpace:
    """A column's *map* is the weights (modes times members, members) of its modulated deviations.

    The places of values have their plane as their level. The constructor is collective.
    """

    def __init__(self, sweep: Sweep, augmentation: Augmentation) -> None:
        assert augmentation.modes
        plan = sweep.plan
        self.members = augmentation.size
        self._modes = augmentation.modes.by_plane
        self._scale = 1 / math.sqrt(self.members - 1)
        self._rows, self._innovation, *_ = sweep.kept_scaled()
        self._active = sweep.is_active(plan.kept)
        self._sources = plan.kept_places()
        self._most = plan.scheme.localization.max_observations or len(plan.network)
        self._sites = plan.sites_of(self._sources)
        self._taper = plan.taper
        self._gain = reduced_gain_of(sweep.solver.method)
        self._modulated = self._rows.shape[1] - self.members
        self.size = self._modulated * self.members
        self.dtype = self._rows.dtype
        self._of_thread = threading.local()

    def _stack(self, near: Indices) -> Floats:
        """The columns [Y, d, Z] of some observations."""
        rows = self._rows[near]
        stack = np.column_stack([rows[:, : self.members], self._innovation[near], rows[:, self.members :]])
        stack[:, self.members + 1 :] *= self._scale
        return stack

    def _among_observations(self, stack: Floats, weights: Floats) -> Iterator[Floats]:
        """Solve in the space of the observations. `weights` are (observations, places)."""
        columns, z = np.split(stack, [self.members + 1], axis=1)
        products = z @ z.T
        for weight in weights.T:
            reaching = np.flatnonzero(weight)
            root = np.sqrt(weight[reaching])[:, None]
            matrix = products[np.ix_(reaching, reaching)] * root * root.T + np.eye(len(reaching))
            yield z[reaching].T @ (root * self._gain(matrix, root * columns[reaching]))

    @property
    def _room(self) -> Floats:
        if not hasattr(self._of_thread, "room"):
            shape = self._modulated, self._rows.shape[1] + 1
            self._of_thread.room = np.zeros((min(_SUMS_AT_ONCE // math.prod(shape), COLUMNS_IN_MODEL_SPACE), *shape))
        return self._of_thread.room

    def _sums(self, stack: Floats, weights: Floats) -> Iterator[Floats]:
        """Σ ρ Zᵀ [Y, d, Z] for each place. Of ZᵀρZ only the lower triangle need be there."""
        starts = np.flatnonzero(np.append(True, (weights[1:] != weights[:-1]).any(1)))
        room = self._room
        if min(len(room), weights.shape[1], len(stack) // len(starts)) < _WORTH_SUMMING:
            for weight in weights.T:
                tapered = stack[weight > 0] * np.sqrt(weight[weight > 0])[:, None]
                yield (tapered.T @ tapered)[self.members + 1 :]
            return
        for some in np.array_split(weights, -(-weights.shape[1] // len(room)), axis=1):
            _by_station(stack, some, starts, room[: some.shape[1]])
            yield from room[: some.shape[1]]

    def _among_members(self, stack: Floats, weights: Floats) -> Iterator[Floats]:
        for sums in self._sums(stack, weights):
            matrix = np.array(sums[:, self.members + 1 :])
            matrix.flat[:: len(matrix) + 1] += 1
            yield self._gain(matrix, sums[:, : self.members + 1])

    def _maps(self, places: Places, tiles: Tiles) -> Iterator[tuple[int, int, Floats, int]]:
        """Yield each run of values that observations reach alike: its first and its end, its map, and the observations'
        number.
        """
        flat = places._replace(level=np.full(len(places.point), np.nan))
        sources, most = self._sources, self._most
        for tile in range(len(tiles.ball)):
            near, starts = survey(flat, tiles, tile, sources, self._sites, self._taper)
            near = near[self._active[near]]
            weights = weights_between(self._taper, sources.take(near), flat.take(starts[:-1]))
            if len(near) > most:
                np.put_along_axis(weights, np.argsort(-weights, axis=0, kind="stable")[most:], 0, axis=0)
            is_near, reached = weights.any(1), np.flatnonzero(weights.any(0))
            if not len(reached):
                continue
            weights = weights[np.ix_(is_near, reached)]
            counts = np.count_nonzero(weights, axis=0)
            if counts.max() < self._modulated and len(weights) < 3 * self._modulated:  # the smaller of the two spaces
                found = self._among_observations(self._stack(near[is_near]), weights)
            else:
                found = self._among_members(self._stack(near[is_near]), weights)
            yield from zip(starts[reached], starts[reached + 1], found, counts.tolist(), strict=True)

    def _move(
        self, values: Floats, planes: Floats, weights: Floats, changed: Mask, times: Callable[..., Floats] = np.matmul
    ) -> None:
        """Update one column's `values` in place. Rows bring their own modulated deviations, after the members'."""
        members = self.members
        if len(values) > members:
            modulated = self._scale * np.array(values[members:], float)
        else:
            x = np.array(values, float, order="C")
            modes = self._modes[np.fmax(planes, -1).astype(int)]  # what has no plane takes the last row
            deviations = x - mean_of_slice(x, 0, x.shape[1])
            modulated = (self._scale * modes.T[:, None] * deviations).reshape(self._modulated, -1)
        increment = times(weights.T, modulated)
        changed[:] = ~np.isnan(increment[0])
        np.add(values[:members], increment, out=values[:members], where=changed, casting="same_kind")

    def apply(self, values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        """Update `values` (members, elements) in place, and set `changed`.

        Return the number of pairs that were computed.
        """
        pairs = 0
        for first, last, weights, count in self._maps(places, tiles):
            self._move(values[:, first:last], places.level[first:last], weights, changed[first:last])
            pairs += count * int(last - first)
        return pairs

    def at_nodes(self, nodes: Places, tiles: Tiles) -> tuple[Floats, Mask, int]:
        """Return the map at each of a stride's nodes."""
        maps = np.zeros((len(nodes.point), self.size), self.dtype)
        is_reached = np.zeros(len(maps), bool)
        pairs = 0
        for node, _, weights, count in self._maps(nodes, tiles):
            maps[node], is_reached[node] = weights.ravel(), True
            pairs += count
        return maps, is_reached, pairs

    def _mixed(self, row: Indices, weight: Floats, maps: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield each column that moves, with its weighted sum of maps."""
        from scipy.linalg import get_blas_funcs

        add = get_blas_funcs("axpy", (maps,))
        for column in np.flatnonzero(row[:, 0] >= 0).tolist():
            total = np.zeros(self.size, maps.dtype)
            for number, share in zip(row[column].tolist(), weight[column].tolist(), strict=True):
                total = add(maps[number], total, a=share) if share else total
            yield column, total.reshape(self._modulated, self.members)

    def in_columns(
        self, values: Floats, places: Places, start: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        """Apply the interpolated maps to `values` whose elements lie column by column."""
        for column, weights in self._mixed(row, weight, maps):
            of_column = slice(start[column], start[column + 1])
            self._move(values[:, of_column], places.level[of_column], weights, changed[of_column], product)

    def in_planes(
        self, values: Floats, places: Places, starts: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        """Apply the interpolated maps to `values` whose elements lie plane by plane."""
        for column, weights in self._mixed(row, weight, maps):
            of_column = starts + column
            x, moved = values[:, of_column], changed[of_column]
            self._move(x, places.level[of_column], weights, moved, product)
            values[:, of_column], changed[of_column] = x, moved
