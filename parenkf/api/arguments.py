"""The arguments that `analyze`, `analyze_series` and `tune` share, and how they become the inputs of an analysis."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from parenkf.api.types import Coords, Operators, Tables
from parenkf.config.editing import changed_config
from parenkf.config.loading import load_config
from parenkf.config.tables import Config
from parenkf.engine.observing.network import Observed
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError, suggestion
from parenkf.observations.correlations import Batch
from parenkf.observations.operators import HeldValues
from parenkf.observations.quantities.needs import variables_for_quantities
from parenkf.observations.readers.in_memory import batches_from_matrix, held_values, shared_table
from parenkf.observations.readers.labelled import in_order_of, precomputed_in_order, precomputed_in_units
from parenkf.observations.screening import screen
from parenkf.observations.table import Table
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme
from parenkf.state.fields import Schema
from parenkf.storage.containers import UsersArrays, further_states, hold
from parenkf.storage.labels import is_labelled
from parenkf.storage.parts import Parts
from parenkf.workflows.analyze_in_memory import scheme_with_arguments
from parenkf.workflows.files.open_inputs import read_table

_SECTIONS = (
    "ensemble",
    "grid",
    "observations",
    "filter",
    "localization",
    "inflation",
    "covariance",
    "bounds",
    "sum_bounds",
    "ratio_bounds",
    "dependent",
    "output",
    "series",
    "tune",
)
_FILE_SETTINGS = {
    "ensemble": ("files", "background", "static", "recentre", "record", "members", "parameter_values"),
    "output": ("directory", "obs_seq", "members", "increments"),
    "grid": ("file",),
    "observations": ("files", "optional", "precomputed", "correlations", "biases_from"),
    "inflation": ("file",),
}


def config_of(settings: Tables, shortcuts: Tables) -> Config:
    """Build a config from the argument `settings`, and from those `shortcuts` that are not None."""
    for section in settings:
        if section not in _SECTIONS or not isinstance(settings[section], Mapping):
            raise InputError(
                f"settings[{section!r}] is not a table that data in memory take; {suggestion(section, _SECTIONS)}"
            )
        naming_files = set(settings[section]) & set(_FILE_SETTINGS.get(section, ()))
        if naming_files:
            raise InputError(
                f"{section}.{min(naming_files)} is for files, and this function works in memory; see `analyze_files`"
            )
    chosen = {
        section: {key: value for key, value in keys.items() if value is not None} for section, keys in shortcuts.items()
    }
    return load_config({section: {**settings.get(section, {}), **chosen.get(section, {})} for section in _SECTIONS})


def _observations(world: World, given: Any, config: Config, schema: Schema) -> Table:
    """Collective: read the observations from columns, or from the files that rank 0 names."""
    entries = given if isinstance(given, list | tuple) else [given]
    are_paths = len(entries) > 0 and all(isinstance(entry, str | os.PathLike) for entry in entries)
    paths = world.broadcast(list(map(os.fspath, entries)) if are_paths else None)
    if not paths:
        return shared_table(world, given, config, schema)
    return read_table(world, changed_config(config, {"observations.files": paths}), schema)[0]


class Inputs(NamedTuple):
    """The members and the observations of an analysis in memory. `others` are the further fields of its `Problem`."""

    source: Parts
    scheme: Scheme
    observed: Observed
    others: dict[str, Any]


class Arguments(NamedTuple):
    """The arguments that describe an analysis, as `parenkf.analyze` documents them."""

    ensemble: Any
    observations: Any
    coords: Coords | None = None
    member_dimension: str | None = None
    method: str | None = None
    cutoff_km: float | None = None
    cutoff: float | None = None
    settings: Tables | None = None
    operators: Operators | None = None
    precomputed: Any = None
    correlations: Any = None
    static: Any = None
    recentre: Any = None
    by: str | None = None

    @property
    def shortcuts(self) -> Tables:
        """The settings that have arguments of their own."""
        return {
            "filter": {"method": self.method},
            "localization": {"cutoff_km": self.cutoff_km, "cutoff": self.cutoff},
            "observations": {"operators": self.operators},
            "ensemble": {"member_dimension": self.member_dimension},
            "series": {"by": self.by},
        }

    def take_in(self, world: World) -> tuple[Config, UsersArrays]:
        """Collective: check the settings, and take in the ensemble."""
        with world.together():
            config = config_of(self.settings or {}, self.shortcuts)
            settings = config.ensemble
            held = hold(self.ensemble, self.coords, settings.member_dimension, settings.parameters)
        variables = settings.variables or [name for name in held.arrays if name not in settings.auxiliary]
        return changed_config(config, {"ensemble.variables": variables}), held

    def _precomputed(self, config: Config, held: UsersArrays, source: Parts, table: Table) -> HeldValues | None:
        given = self.precomputed
        if is_labelled(given):
            given = precomputed_in_order(given, self.observations, len(table), held.axes)
            given = precomputed_in_units(given, table, source.schema, config.observations)
        return None if given is None else held_values(given, len(source), len(table))

    def _batches(self, count: int) -> list[Batch]:
        given = self.correlations
        if is_labelled(given):
            given = in_order_of(self.observations, count, given, given.dims, "correlations").values
        return [] if given is None else batches_from_matrix(given, count)

    def open(self, world: World, config: Config, held: UsersArrays) -> Inputs:
        """Collective: fit the ranks' parts together, and read and screen the observations."""
        source = Parts.of(world, held, config, variables_for_quantities)
        schema = source.schema
        table = _observations(world, self.observations, config, schema)
        hx = made_once(world, lambda: self._precomputed(config, held, source, table))
        batches = made_once(world, lambda: self._batches(len(table)))
        given = {"precomputed": hx, "correlations": batches or None, "static": self.static, "recentre": self.recentre}
        scheme = scheme_with_arguments(config, schema, [name for name, value in given.items() if value is not None])
        screened = screen(world, table, schema, config, len(source), hx, lambda: survey_first_member(world, source).wet)
        others = {}
        with world.together():
            for name, field in (("static", "static"), ("recentre", "control")):
                if given[name] is not None:
                    arrays = further_states(given[name], held, name, single=name == "recentre")
                    others[field] = source.other_states(arrays, name)
        return Inputs(source, scheme, Observed(screened, batches), others)
