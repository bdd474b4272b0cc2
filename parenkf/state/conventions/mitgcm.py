"""MITgcm, from its binary files or its netCDF. Land holds zeros, and only hFacC, hFacW and hFacS tell it.

Checked against write_pickup.F, read_pickup.F and write_grid.F. A pickup has the tendencies of the last steps, such as
GuNm1, for the Adams-Bashforth scheme. They are left as they are, which costs an error in the first step alone.
"""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from parenkf.config.tables import Dependent
from parenkf.errors import InputError
from parenkf.geometry.space import SPHERE, degrees_of
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import EAST, NORTH, Convention
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

# The dimensions (y, x) of each kind of point, in binary files and in netCDF.
_POINTS = {("j", "i"): "C", ("j", "i_g"): "W", ("j_g", "i"): "S", ("Y", "X"): "C", ("Y", "Xp1"): "W", ("Yp1", "X"): "S"}
# The names in a pickup, in snapshots, in diagnostics and in netCDF.
_NAMES = {
    "sea_water_potential_temperature": ("Theta", "T", "THETA", "Temp"),
    "sea_water_salinity": ("Salt", "S", "SALT"),
    "sea_water_x_velocity": ("Uvel", "U", "UVEL"),
    "sea_water_y_velocity": ("Vvel", "V", "VVEL"),
    "sea_surface_height_above_geoid": ("EtaN", "Eta", "ETAN"),
    "sea_ice_area_fraction": ("siAREA", "SIarea"),
    "sea_ice_volume_per_area": ("siHEFF", "SIheff"),
}
_UNITS = ("degC", "", "m s-1", "m s-1", "m", "1", "m")
_JUMP = 3.0  # times the cell before it: no smooth grid has such a step


def _halfway(corners: Floats, axis: int, count: int) -> Floats:
    """Return `count` positions (..., 3) between corners along an axis. Binary files lack the last corner."""
    corners = np.moveaxis(corners, axis, 0)
    if len(corners) == count:
        corners = np.concatenate([corners, 2 * corners[-1:] - corners[-2:][:1]])
    return np.moveaxis(corners[1:] + corners[:-1], 0, axis) / 2


def _as_an_axis(values: Floats, axis: int) -> Floats | None:
    """Return a coordinate along one axis, if it is the same in every row or column of those that the tiles give."""
    line = np.fmax.reduce(values, 1 - axis)
    return line if np.array_equal(line, np.fmin.reduce(values, 1 - axis)) else None


class MITgcm(Convention):
    """What the files of MITgcm leave unsaid."""

    name = "MITgcm"
    not_negative = ("Salt", "siHEFF", "siHSNOW")
    restarts_from = {"EtaH": "EtaN", "TempNm1": "Theta", "SaltNm1": "Salt"}

    @property
    def state(self) -> tuple[str, ...]:  # type: ignore[override]
        names = (name for names in _NAMES.values() for name in names)
        return (*(name for name in names if self._point(name)), "siHSNOW")

    def _point(self, name: str) -> str:
        """Return C, W or S for a variable at the centres or on the faces of the cells; otherwise nothing."""
        return _POINTS.get(self.catalog[name].dims[-2:], "") if self.has(name) else ""  # type: ignore[arg-type]

    def _grid(self, name: str) -> Variable | None:
        """Return one of the grid's variables. Some versions of the netCDF files spell XC as xC."""
        return self.catalog.get(name) or self.catalog.get(name[0].lower() + name[1:])

    def is_recognized(self) -> bool:
        paths = (variable.file.path for variable in self.catalog.values() if not variable.file.is_grid)
        return "MITgcm_mnc_ver" in self.attrs or any(path and ".data" in path.suffix for path in paths)

    def _is_an_ocean(self) -> bool:
        """Return False in pressure coordinates, whose levels are positive. They are mostly an atmosphere's."""
        levels = self._grid("RC") or self.catalog.get("Z")
        return not levels or bool(levels.values.min() <= 0)

    def _is_on_the_sphere(self, x: Variable, y: Variable) -> bool:
        """Binary files give no units. On a plane, the length of a cell's side is the distance between its corners."""
        if x.text("units"):
            return "degree" in x.text("units")
        corners = self._grid("XG"), self._grid("YG")
        is_plane = []
        for axis, side in enumerate((self._grid("DYG"), self._grid("DXG"))):
            if side and corners[0] and corners[1] and side.shape[axis] > 1:
                steps = np.hypot(*(np.diff(corner.values, axis=axis) for corner in corners if corner))
                is_plane.append(0.5 < np.nanmedian(np.delete(side.values, -1, axis)) / np.nanmedian(steps) < 2)
        if len(set(is_plane)) > 1 and np.nanmax(np.abs(y.values)) < 90 and is_plane[0]:
            raise InputError(f"{x.file.path} is of a cylindrical grid, which parenkf does not analyse")
        return not is_plane[0] if is_plane else bool(np.nanmax(np.abs(y.values)) <= 90 and np.nanmax(x.values) <= 720)

    def _refuse_faces(self, x: Variable, xyz: Floats) -> None:
        """The faces of a cubed sphere or an LLC grid lie side by side in the files, though they are no neighbours."""
        for axis in range(2):
            steps = np.moveaxis(np.linalg.norm(np.diff(xyz, axis=axis), axis=-1), axis, 0)
            if ((steps[1:-1] > _JUMP * np.maximum(steps[:-2], steps[2:])) & (steps[1:-1] > np.nanmedian(steps))).any():
                raise InputError(
                    f"the positions in {x.file.path} jump, as those of a cubed sphere or an LLC grid do; "
                    "parenkf does not analyse these grids of MITgcm"
                )

    def _positions(self, x: Variable, y: Variable) -> Iterator[tuple[str, Variable, Variable]]:
        """Yield the two coordinates of each kind of point. They are axes, where the grid's rows are straight."""
        on_the_sphere = self._is_on_the_sphere(x, y)
        names = ("lon", "lat") if on_the_sphere else ("x", "y")
        attrs = ({"units": EAST}, {"units": NORTH}) if on_the_sphere else ({"axis": k, "units": "m"} for k in "XY")
        described = list(zip(names, attrs, strict=True))

        def pair(point: str, dims: list[tuple[str, ...]], values: list[Floats]) -> tuple[str, Variable, Variable]:
            parts = zip(described, dims, values, strict=True)
            made = [Variable.of(f"{name}_{point}", along, part, **attrs) for (name, attrs), along, part in parts]
            made[0].file = made[1].file = x.file._replace(is_grid=True)
            return point, made[0], made[1]

        def embed(first: Variable, second: Variable) -> Floats:
            if on_the_sphere:
                return SPHERE.embed(first.values.astype(float), second.values.astype(float))
            return np.stack([first.values, second.values], -1).astype(float)

        corner_x, corner_y = self._grid("XG"), self._grid("YG")
        along_x, along_y = _as_an_axis(x.values, 1), _as_an_axis(y.values, 0)
        if along_x is not None and along_y is not None:
            yield pair("C", [x.dims[1:], y.dims[:1]], [along_x, along_y])
            if corner_x and corner_y:
                yield pair("W", [corner_x.dims[1:], y.dims[:1]], [np.fmax.reduce(corner_x.values, 0), along_y])
                yield pair("S", [x.dims[1:], corner_y.dims[:1]], [along_x, np.fmax.reduce(corner_y.values, 1)])
            return
        self._refuse_faces(x, embed(x, y))
        yield pair("C", [x.dims] * 2, [x.values, y.values])
        for point, axis in (("W", 0), ("S", 1)) if corner_x and corner_y else ():
            assert corner_x and corner_y
            between = _halfway(embed(corner_x, corner_y), axis, x.shape[axis])
            dims = tuple((x if k == axis else corner_x).dims[k] for k in range(2))
            yield pair(point, [dims] * 2, list(degrees_of(between) if on_the_sphere else np.moveaxis(between, -1, 0)))

    def _levels(self, levels: Variable) -> Variable:
        for variable in self.catalog.values():
            if "k" in variable.dims and variable.size_of("k") != levels.shape[0]:
                raise InputError(
                    f"{variable.name} in {variable.file.path} has {variable.size_of('k')} levels, "
                    f"but {levels.file.path} has {levels.shape[0]}"
                )
        if self._is_an_ocean():
            return Variable.of("k", ("k",), -levels.values, units="m", positive="down", standard_name="depth")
        return Variable.of("k", ("k",), levels.values, units="Pa")

    def declarations(self) -> Iterator[Variable]:
        x, y, levels = self._grid("XC"), self._grid("YC"), self._grid("RC")
        coordinates = {}
        for point, *made in self._positions(x, y) if x and y and len(x.dims) == 2 else ():
            coordinates[point] = " ".join(variable.name for variable in made)
            yield from made
        if levels and levels.dims == ("k",):
            yield self._levels(levels)
        units = {name: unit for names, unit in zip(_NAMES.values(), _UNITS, strict=True) for name in names if unit}
        for name, variable in self.catalog.items():
            if self._point(name) and not variable.file.is_grid:
                stated = {"units": units[name]} if name in units and self._is_an_ocean() else {}
                stated |= {"coordinates": coordinates[self._point(name)]} if self._point(name) in coordinates else {}
                yield variable.declaring(
                    **stated | ({"units": variable.text("units")} if variable.text("units") else {})
                )

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        point = self._point(variable.name)
        has_a_grid = any(other.file.is_grid for other in self.catalog.values())
        is_placed = self.has(f"lon_{point}") or self.has(f"x_{point}") or (has_a_grid and not self.has("XC"))
        if point and variable.dims[-1].startswith("i") and not is_placed:
            raise InputError(
                f"{variable.name} has no position without MITgcm's grid files XC, YC, XG and YG; put them beside the "
                "first member, or name one of them in grid.file"
            )
        return self.pair(variable, f"lon_{point}", f"lat_{point}")

    def land(self, variable: Variable) -> Land | None:
        mask = self.catalog.get(f"hFac{self._point(variable.name)}")
        if mask is None or len(mask.dims) < 3 or mask.dims[0] in variable.dims:
            return self.fitting(variable, mask) if mask else None
        # A column under an ice shelf has a dry top, and yet a sea level.
        return self.fitting(variable, Variable.of(mask.name, mask.dims[1:], np.fmax.reduce(mask.values, 0)))

    def all_meanings(self) -> Iterator[Meaning]:
        for (meaning, names), units in zip(_NAMES.items(), _UNITS, strict=True) if self._is_an_ocean() else ():
            yield from (Meaning(meaning, (name,), units) for name in names if self._point(name))

    def dependents(self) -> Mapping[str, Dependent]:
        level = "EtaN" if self.has("EtaN") else "Eta"
        earlier = {f"{short}Nm{k}": name for short, name in (("Temp", "Theta"), ("Salt", "Salt")) for k in (1, 2)}
        return {name: Dependent([followed]) for name, followed in ({"EtaH": level} | earlier).items()}

    def elapsed_seconds(self) -> float:
        time = self.catalog.get("time")
        return float(time.values) if time and not (time.dims or time.file.is_grid) else math.nan

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        lacking = {f"hFac{point}" for point in map(self._point, analysed) if point and not self.has(f"hFac{point}")}
        if lacking:
            yield f"without MITgcm's grid file {min(lacking)}, its land is taken for sea; name that in grid.file"
