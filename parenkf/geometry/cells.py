"""Interpolation inside triangles and quadrilaterals, for curvilinear and unstructured grids."""

import numpy as np

from parenkf.geometry.axis import resolution
from parenkf.geometry.grid import Stencil, nowhere
from parenkf.geometry.space import Space
from parenkf.kernels.search.cell_search import CellIndex, balls_of, in_groups, nearest_cells
from parenkf.kernels.search.tree import ball_tree, nearest
from parenkf.numerics.arrays import Floats, Indices, Mask, offsets
from parenkf.parallel.sharing import assemble, join, made_once
from parenkf.parallel.world import World

_CHUNK = 1 << 14
_CANDIDATES = (1, 4, 16, 64)  # nearest cells tried, round by round
_POLAR = 80.0
_INSIDE = 1e-9
_ON_THE_LINE = 1e-7  # of a cell's size; a double root has half the digits
_NEAR_A_CORNER = 0.8  # of the weight


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _barycentric(corners: Floats) -> Floats:
    """Weights at the origin of triangles (n, 3, 2)."""
    areas = _cross(np.roll(corners, -1, 1), np.roll(corners, -2, 1))
    return areas / areas.sum(1, keepdims=True)


def _weights_along(corners: Floats, t: Floats) -> Floats:
    """Weights at the origin on the line that crosses each quadrilateral at the fraction t; NaN if it is not there."""
    a, b, c, d = np.moveaxis(corners, 1, 0)
    start = a + t[:, None] * (d - a)
    side = b - a + t[:, None] * (a - b + c - d)
    s = -(start * side).sum(1) / (side * side).sum(1)
    miss = np.abs(start + s[:, None] * side).sum(1)
    size = (np.abs(c - a) + np.abs(d - b)).sum(1)
    s[miss > _ON_THE_LINE * size] = np.nan
    return np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=1)


def _bilinear(corners: Floats) -> Floats:
    """Weights at the origin of quadrilaterals (n, 4, 2), whose corners go round. Two corners may coincide."""
    a, b, c, d = np.moveaxis(corners, 1, 0)
    across = b - a
    up = d - a
    twist = a - b + c - d
    # a + s across + t up + s t twist = 0; crossing with (across + t twist) leaves a quadratic in t.
    k2, k1, k0 = _cross(up, twist), _cross(a, twist) + _cross(up, across), _cross(a, across)
    q = -(k1 + np.copysign(np.sqrt(np.maximum(k1 * k1 - 4 * k2 * k0, 0)), k1)) / 2
    # A side that has shrunk to a point is a root wherever the origin lies, so each root must be checked.
    weights = _weights_along(corners, k0 / q)
    missed = ~(weights > -_INSIDE).all(1)
    weights[missed] = _weights_along(corners[missed], q[missed] / k2[missed])
    return weights


class CellGrid:
    """Scattered columns, and the cells between them that a subclass defines."""

    def __init__(self, space: Space, x: Floats, y: Floats) -> None:
        self.space = space
        self.size = x.size
        self.x = x.ravel()
        self.y = y.ravel()
        self._snap = space.length(1.0) if not space.spherical else np.pi / 180
        self._snap *= max(resolution(x), resolution(y))

        self._indexes: tuple[CellIndex, CellIndex] | None = None

    def make_cells(self, xyz: Floats) -> Indices:
        """(cells, 3 or 4) column numbers, for columns at `xyz`."""
        raise NotImplementedError

    def are_sound(self, world: World, cells: Indices, xyz: Floats) -> Mask:
        """Collective: return whether each of this rank's share of the cells may be used."""
        return np.ones(len(cells), bool)

    def neighbourhoods(self, xyz: Floats) -> Indices:
        """A number for each column, which it shares with some sixteen near it."""
        raise NotImplementedError

    def coordinates(self, columns: Indices | None = None) -> tuple[Floats, Floats]:
        chosen = slice(None) if columns is None else columns
        return self.x[chosen].astype(float), self.y[chosen].astype(float)

    def areas(self, columns: Indices) -> Floats:
        return np.ones(len(columns))

    def wrapped(self, offset: Floats) -> Floats:
        """Differences of embedded positions, by the short way round."""
        period = self.space.periods
        return offset - period * np.rint(offset / np.where(period > 0, period, np.inf))

    def _index(self, world: World, cells: Indices, is_used: Mask, near: Indices, xyz: Floats) -> CellIndex:
        """Each rank sorts and measures the cells of some neighbourhoods. Their order does not depend on the ranks."""
        period = self.space.periods
        part = world.part_of(len(cells))
        group = join(world, np.where(is_used[part], near[cells[part, 0]], np.int32(-1)))
        mine = world.part_of(world.largest(int(group[part].max(initial=-1))) + 1)
        own, start = in_groups(cells[(group >= mine.start) & (group < mine.stop)], near)
        groups, rough = (join(world, balls) for balls in balls_of(own, start, xyz, period))
        start = offsets(join(world, np.diff(start)))
        return CellIndex(join(world, own), start, rough, made_once(world, lambda: ball_tree(groups, period)), xyz)

    def prepare(self, world: World) -> None:
        if self._indexes:
            return

        def embed(xyz: Floats) -> None:
            own = world.part_of(self.size)
            for first in range(own.start, own.stop, _CHUNK):
                part = slice(first, min(first + _CHUNK, own.stop))
                xyz[part] = self.space.embed(self.x[part], self.y[part])

        xyz = assemble(world, (self.size, 3), float, embed)
        placed = join(world, np.asarray(np.isfinite(xyz[world.part_of(self.size)]).all(1)))
        near, cells = made_once(world, lambda: (self.neighbourhoods(xyz), self.make_cells(xyz)))
        own_cells = cells[world.part_of(len(cells))]
        is_sound = join(world, self.are_sound(world, own_cells, xyz) & placed[own_cells].all(1))
        columns = np.arange(self.size, dtype=np.int32)[:, None]
        self._indexes = self._index(world, cells, is_sound, near, xyz), self._index(world, columns, placed, near, xyz)

    @property
    def _cells(self) -> CellIndex:
        assert self._indexes, "prepare() comes first"
        return self._indexes[0]

    @property
    def _points(self) -> CellIndex:
        assert self._indexes, "prepare() comes first"
        return self._indexes[1]

    def _columns_within(self, xyz: Floats, distance: Floats | float, count: int) -> Indices:
        """(positions, count): the nearest columns, and then -1."""
        found = nearest_cells(self._points, xyz, np.full(len(xyz), distance), count)
        return np.where(found < 0, -1, self._points.corners[found, 0])

    def nearest(self, x: Floats, y: Floats) -> Indices:
        xyz = self.space.embed(x, y)
        tree = self._points.tree
        group = tree.ball[nearest(tree, xyz)]
        furthest = np.linalg.norm(self.wrapped(xyz - group[:, :3]), axis=1) + group[:, 3]
        return self._columns_within(xyz, furthest * (1 + 1e-9), 1)[:, 0]

    def _chart(self, cells: Indices, x: Floats, y: Floats, tangent: bool) -> Floats:
        """The corners (n, k, 2) as seen from each position: in degrees where those are sound, as on a regular grid."""
        offset = np.stack([self.x[cells] - x[:, None], self.y[cells] - y[:, None], np.zeros(cells.shape)], axis=-1)
        if not self.space.spherical:
            return self.wrapped(offset)[..., :2]
        offset[..., 0] = (offset[..., 0] + 180) % 360 - 180
        polar = tangent | (np.abs(self.y[cells]).max(1) > _POLAR) | (np.abs(offset[..., 0]).max(1) > 60)
        x, y = x[polar], y[polar]
        east, north, up = (self.space.embed(*a) for a in ((x + 90, 0 * y), (x, y + 90), (x, y)))
        seen = self._cells.xyz[cells[polar]] @ np.stack([east, north, up], axis=-1)
        offset[polar] = seen / np.where(seen[..., 2:] > 0, seen[..., 2:], np.nan)
        return offset[..., :2]

    def _search_cells(self, x: Floats, y: Floats, xyz: Floats, tangent: bool, found: Stencil) -> None:
        """Try ever more of the nearest cells for the positions that have none yet."""
        cells = self._cells.corners
        corners = cells.shape[1]
        waiting = np.flatnonzero(np.isfinite(xyz).all(1))
        tried = 0
        weights_in = _bilinear if corners == 4 else _barycentric
        for count in _CANDIDATES if len(cells) else ():
            waiting = waiting[np.isnan(found.weight[waiting, 0])]
            candidates = nearest_cells(self._cells, xyz[waiting], np.zeros(len(waiting)), count)[:, tried:]
            for candidate in candidates.T if len(waiting) else ():
                some = np.flatnonzero(np.isnan(found.weight[waiting, 0]) & (candidate >= 0))
                who = waiting[some]
                cell = cells[candidate[some]]
                with np.errstate(all="ignore"):
                    weight = weights_in(self._chart(cell, x[who], y[who], tangent))
                inside = (weight > -_INSIDE).all(1)
                weight = np.where(weight[inside] > _INSIDE, weight[inside], 0)
                found.column[who[inside], :corners] = cell[inside]
                found.weight[who[inside]] = 0
                found.weight[who[inside], :corners] = weight / weight.sum(1, keepdims=True)
            waiting = waiting[candidates[:, -1] >= 0]
            tried = count

    def _settle_on_points(self, xyz: Floats, usable: Mask, found: Stencil) -> None:
        """A position on a grid point takes that point alone; a masked halo point gives way to its twin."""
        well_inside = found.weight.max(1) < _NEAR_A_CORNER
        known = np.flatnonzero(np.isfinite(xyz).all(1) & ~well_inside)
        point = self._columns_within(xyz[known], self._snap, 1)
        on = point[:, 0] >= 0
        found.column[known[on]] = point[on]
        found.weight[known[on]] = (1, 0, 0, 0)
        masked = ~usable[found.column] & (found.weight > 0)
        columns, inverse = np.unique(found.column[masked], return_inverse=True)
        for twin in self._columns_within(self._points.xyz[columns], 4 * self._snap, 3).T:
            columns = np.where((twin >= 0) & usable[twin], twin, columns)
        found.column[masked] = columns[inverse]

    def locate(self, x: Floats, y: Floats, usable: Mask) -> Stencil:
        found = nowhere(len(x))
        for first in range(0, len(x), _CHUNK):
            part = slice(first, first + _CHUNK)
            xyz = self.space.embed(x[part], y[part])
            stencil = Stencil(found.column[part], found.weight[part])
            self._search_cells(x[part], y[part], xyz, False, stencil)
            if self.space.spherical:  # the tangent chart closes the slivers between cells that were charted differently
                self._search_cells(x[part], y[part], xyz, True, stencil)
            self._settle_on_points(xyz, usable, stencil)
        return found
