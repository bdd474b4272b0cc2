"""`parenkf.analyze`: one analysis of data in memory."""

import contextlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from parenkf.config.editing import changed_config
from parenkf.config.loading import as_mapping, load_config
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.engine import Engine
from parenkf.engine.observing.network import Observed
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError, counted, suggestion
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.operators import Sample
from parenkf.observations.quantities.needs import variables_for_quantities
from parenkf.observations.readers.in_memory import batches_from_matrix, held_values, shared_table
from parenkf.observations.screening import screen
from parenkf.observations.table import Table
from parenkf.parallel.launch import guarded
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.containers import hold, one_state
from parenkf.storage.parts import Parts
from parenkf.workflows.analyze_in_memory import (
    analyze_parts,
    earlier_inflation,
    observation_columns,
    scheme_with_arguments,
)
from parenkf.workflows.compiling_ahead import compiling_ahead
from parenkf.workflows.files.open_inputs import read_table
from parenkf.workflows.preflight.members import one_analysis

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
)
_FILE_SETTINGS = {
    "ensemble": ("files", "background", "static", "recentre", "record", "members", "parameter_values"),
    "output": ("directory", "obs_seq", "members", "increments"),
    "grid": ("file",),
    "observations": ("files", "optional", "precomputed", "correlations", "biases_from"),
    "inflation": ("file",),
}


@dataclass(frozen=True, repr=False)
class Result:
    """What `analyze` returns."""

    ensemble: Any  # the posterior, in the form and with the part that was passed
    observations: dict[str, Array]  # columns in input order, as pandas.DataFrame takes them
    summary: dict[str, Any]
    inflation: dict[str, Floats] | None = None  # with adaptive inflation: the variance factors for the next analysis
    inflation_sd: dict[str, Floats] | None = None
    _drawn_from: tuple[Schema, dict[str, Array]] | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<parenkf.Result: {summary['members']} members of {summary['state_size']:,} values, "
            f"by {summary['settings']['filter']['method']}; observations: {counted(summary['counts']) or 'none'}>"
        )

    def plot(self, variable: str | None = None, level: float | None = None) -> Any:
        """A matplotlib figure of a `variable`'s mean and spread at the nearest `level`, and of its innovations."""
        from parenkf.diagnostics.result_plot import result_figure

        if self._drawn_from is None:
            raise InputError("only a result of `analyze` can be drawn")
        return result_figure(*self._drawn_from, self.observations, variable, level)


def _config(settings: Mapping[str, Any], shortcuts: Mapping[str, Mapping[str, Any]]) -> Config:
    for section in settings:
        if section not in _SECTIONS or not isinstance(settings[section], Mapping):
            raise InputError(
                f"settings[{section!r}] is not a table that `analyze` takes; {suggestion(section, _SECTIONS)}"
            )
        naming_files = set(settings[section]) & set(_FILE_SETTINGS.get(section, ()))
        if naming_files:
            raise InputError(
                f"{section}.{min(naming_files)} is for files, and `analyze` works in memory; see `analyze_files`"
            )
    chosen = {
        section: {key: value for key, value in keys.items() if value is not None} for section, keys in shortcuts.items()
    }
    return load_config({section: {**settings.get(section, {}), **chosen.get(section, {})} for section in _SECTIONS})


def _observations(world: World, given: Any, config: Config, schema: Schema) -> Table:
    """Collective: from columns, or from the files that rank 0 names."""
    entries = given if isinstance(given, list | tuple) else [given]
    are_paths = len(entries) > 0 and all(isinstance(entry, str | os.PathLike) for entry in entries)
    paths = world.broadcast(list(map(os.fspath, entries)) if are_paths else None)
    if not paths:
        return shared_table(world, given, config, schema)
    return read_table(world, changed_config(config, {"observations.files": paths}), schema)[0]


def analyze(
    ensemble: Any,
    observations: Any,
    *,
    coords: Mapping[str, Any] | None = None,
    member_dimension: str | None = None,
    method: str | None = None,
    cutoff_km: float | None = None,
    cutoff: float | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    operators: Mapping[str, Callable[[Sample], Any]] | None = None,
    precomputed: Any = None,
    correlations: Any = None,
    previous: Result | None = None,
    static: Any = None,
    recentre: Any = None,
    comm: Any = None,
) -> Result:
    """One analysis of data in memory, which is left unchanged. docs/python.md has the details.

    ensemble: xarray data, an array (members, [level,] lat, lon), or a mapping of such arrays.
    observations: the columns of a CSV, as a mapping or a DataFrame; or the paths of observation files.
    coords: for arrays, `lon` and `lat`, or `x` and `y`; and any `level` and `time`.
    member_dimension, method, cutoff_km, cutoff: as the settings of those names.
    settings: the other tables of a config.
    operators: by type of observation, a function of a `Sample` that gives H(x).
    precomputed: H(x) as (members, observations), with NaN where the usual operator applies.
    correlations: those of the observations' errors, as a dense or sparse matrix.
    previous: the last `Result`, to go on with its adaptive inflation and its biases.
    static: further states in the form of `ensemble`, for a hybrid.
    recentre: one state that replaces the posterior's mean.
    comm: an mpi4py communicator. Every rank then passes its own part of the state.

    >>> import numpy as np
    >>> result = analyze(np.array([[-1.0], [0.0], [1.0]]), {"x": 0, "value": 2, "error_sd": 1}, coords={"x": [0]})
    >>> float(result.ensemble.mean().round(12))
    1.0
    """
    with guarded(comm) as world, contextlib.ExitStack() as ahead:
        with world.together():
            shortcuts: dict[str, dict[str, Any]] = {
                "filter": {"method": method},
                "localization": {"cutoff_km": cutoff_km, "cutoff": cutoff},
                "observations": {"operators": operators},
                "ensemble": {"member_dimension": member_dimension},
            }
            config = _config(settings or {}, shortcuts)
            held = hold(ensemble, coords, config.ensemble.member_dimension, config.ensemble.parameters)
        variables = config.ensemble.variables or [name for name in held.arrays if name not in config.ensemble.auxiliary]
        config = msgspec.structs.replace(config, ensemble=msgspec.structs.replace(config.ensemble, variables=variables))
        ahead.enter_context(compiling_ahead(world, [config]))
        source = Parts.of(world, held, config, variables_for_quantities)
        table = _observations(world, observations, config, source.schema)
        hx = made_once(
            world, lambda: None if precomputed is None else held_values(precomputed, len(source), len(table))
        )
        batches = made_once(
            world, lambda: [] if correlations is None else batches_from_matrix(correlations, len(table))
        )
        supplied = {"precomputed": hx, "correlations": batches or None, "static": static, "recentre": recentre}
        given = [name for name, value in supplied.items() if value is not None]
        scheme = scheme_with_arguments(config, source.schema, given)
        screened = screen(
            world, table, source.schema, config, len(source), hx, lambda: survey_first_member(world, source).wet
        )
        with world.together():
            layout = coords, config.ensemble.member_dimension, config.ensemble.parameters
            others: dict[str, Any] = {
                "biases": previous.summary.get("biases", {}) if previous else {},
                "static": source.other_states(None if static is None else hold(static, *layout).arrays, "static"),
                "control": source.other_states(None if recentre is None else one_state(recentre, held), "recentre"),
            }
            if config.inflation.adaptive and previous and previous.inflation and previous.inflation_sd:
                others["inflation"] = earlier_inflation(source, previous.inflation, previous.inflation_sd)
        problem = one_analysis(world, config, source, Observed(screened, batches), **others)
        problem = problem._replace(cheap_in_rows=True, held_by_caller=True)
        analysis = Analysis(Engine(world, scheme, problem, Stopwatch()), source)
        posterior, *learnt = analyze_parts(analysis, source)
        factors, deviations = learnt or (None, None)
        columns = observation_columns(analysis, config.keeps_extra_columns)
        results = held.rebuild(posterior), columns, analysis.summary() | {"settings": as_mapping(config)}
        return Result(*results, factors, deviations, (source.schema, posterior))
