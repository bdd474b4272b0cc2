"""The model on parenkf's members. Its clock counts hours."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.models.held_suarez import constants as c
from parenkf.models.held_suarez.atmosphere import Atmosphere, usual_step
from parenkf.models.held_suarez.harmonics import grid_shape
from parenkf.numerics.arrays import Floats
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable, catalog_of
from parenkf.state.fields import Field, Schema

_DESCRIBED = {
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "t": ("air_temperature", "K"),
    "ps": ("surface_air_pressure", "Pa"),
}
_FORGETTING_DAYS = 20
_DAYS_APART = 3


class HeldSuarez:
    """The atmosphere as a `Stepper`, which can also make a twin's first states."""

    spin_up = 100 * 24.0
    random_share = 0.2

    def __init__(self, settings: tables.ModelSettings) -> None:
        self.variables = list(_DESCRIBED)
        self.settings = settings
        self.shape = grid_shape(settings.truncation)
        self.step = (settings.step_seconds or usual_step(settings.truncation)) / 3600
        self.sigma = (np.arange(settings.levels) + 0.5) / settings.levels
        self.lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(self.shape[0])[0]))
        self._layout: dict[str, tuple[Field, tuple[slice, slice]]] = {}

    @functools.cached_property
    def atmosphere(self) -> Atmosphere:
        return Atmosphere(
            self.settings.truncation,
            self.settings.levels,
            self.step * 3600,
            self.settings.diffusion,
            self.settings.precision,
        )

    def catalog(self) -> Catalog:
        """Return the model's variables and coordinates, as a file would have them."""
        level = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps ptop: ptop"}
        shape = (len(self.sigma), *self.shape)
        dims = ("lev", "lat", "lon")
        return catalog_of(
            Variable.of("lev", ("lev",), self.sigma, units="1", axis="Z", positive="down", **level),
            Variable.of("lat", ("lat",), self.lat, units="degrees_north", standard_name="latitude"),
            Variable.of(
                "lon", ("lon",), np.arange(shape[2]) * 360 / shape[2], units="degrees_east", standard_name="longitude"
            ),
            Variable.of("ptop", (), 0.0, units="Pa"),
            *(
                Variable.of(
                    name,
                    dims[1:] if name == "ps" else dims,
                    np.broadcast_to(0.0, shape[1:] if name == "ps" else shape),
                    standard_name=meaning,
                    units=unit,
                )
                for name, (meaning, unit) in _DESCRIBED.items()
            ),
        )

    def _orient(self, field: Field) -> tuple[slice, slice]:
        """The slices that put levels from the top, and latitudes from the south."""
        grid = field.grid
        settings = self.settings
        points = f"{self.shape[1]} x {self.shape[0]} Gaussian points"
        wanted = f"T{settings.truncation} L{settings.levels} needs {points} and even sigma levels"
        sigma = field.vertical.values if field.vertical and not field.vertical.numbered else self.sigma
        if not (
            isinstance(grid, Rectilinear)
            and (len(grid.y), len(grid.x), field.size)
            == (*self.shape, grid.size * (1 if field.name == "ps" else settings.levels))
            and np.allclose(np.sort(grid.y), self.lat, atol=0.01)
            and np.allclose(np.diff(grid.x) % 360, 360 / self.shape[1], atol=0.01)
            and (field.levels == 1 or np.allclose(np.sort(sigma), self.sigma, atol=1e-3))
        ):
            raise InputError(
                f"{field.name} is on {grid.describe()} with {field.levels} levels, but {wanted}; see model.truncation"
            )
        unit = _DESCRIBED[field.name][1]
        if field.units and not (units.convertible(field.units, unit) and units.convert(1, field.units, unit) == 1):
            raise InputError(f"the Held-Suarez model needs {field.name} in {unit}, not {field.units}")
        return slice(None, None, 1 if sigma[0] <= sigma[-1] else -1), slice(
            None, None, 1 if grid.y[0] < grid.y[-1] else -1
        )

    def attach(self, schema: Schema) -> "HeldSuarez":
        """Check that these members fit the model, and note how they are laid out."""
        if not set(self.variables) <= set(schema.names):
            raise InputError("the Held-Suarez model needs ensemble.variables = ['u', 'v', 't', 'ps']")
        self._layout = {name: (schema.by_name[name], self._orient(schema.by_name[name])) for name in self.variables}
        return self

    def advance(self, vectors: Floats, members: range, start: float, end: float) -> None:
        for vector in vectors:
            state = {
                name: vector[field.in_vector].reshape(-1, *self.shape)[turn]
                for name, (field, turn) in self._layout.items()
            }
            self.atmosphere.advance(state | {"ps": state["ps"][0]}, (end - start) * 3600)

    def log_of(self, member: int) -> str:
        return "; try a shorter model.step_seconds"

    def norm(self) -> Floats:
        """Total energy (Hamill, section 8), whose root is in m/s."""
        ordered = sorted(self._layout, key=lambda name: self._layout[name][0].offset)
        return np.array([c.ENERGY_WEIGHTS[name] for name in ordered])

    def climate(self, spin_up: float, generator: np.random.Generator) -> Iterator[Floats]:
        """Flat states some days apart, after `spin_up` hours from rest."""
        state = self.atmosphere.at_rest(generator)
        for hours in itertools.chain([spin_up, 24 * _FORGETTING_DAYS], itertools.repeat(24 * _DAYS_APART)):
            if hours:
                self.atmosphere.advance(state, hours * 3600)
            yield np.concatenate([state[name].ravel() for name in self.variables])
