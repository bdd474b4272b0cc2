"""`parenkf.analyze`: the parts of the members that the ranks hold in, and the same parts out."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from parenkf.config.editing import changed_config
from parenkf.config.tables import Config
from parenkf.engine.analysis import Analysis
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.reading.schedule import reading_schedule
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.extra_columns import for_a_user, of_the_files
from parenkf.observations.table import Level, Status
from parenkf.parallel.sharing import join
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme, build_scheme
from parenkf.state.clock import STANDARD
from parenkf.state.fields import Schema
from parenkf.storage.parts import Parts

Arrays = dict[str, Array]
_SETTINGS = {  # that name files, by the argument that takes their place
    "precomputed": "observations.precomputed",
    "correlations": "observations.correlations",
    "static": "ensemble.static",
    "recentre": "ensemble.recentre",
}


def scheme_with_arguments(config: Config, schema: Schema, supplied: Collection[str]) -> Scheme:
    """Build the scheme as if the `supplied` arguments were the settings that name files."""
    if bool(config.ensemble.static_weight) != ("static" in supplied):
        raise InputError("`static` and the setting ensemble.static_weight go together")
    changes = {_SETTINGS[name]: [name] if name == "static" else Path(name) for name in supplied}
    try:
        return build_scheme(changed_config(config, changes), schema)
    except InputError as error:
        message = str(error)
    for name, setting in _SETTINGS.items():
        message = re.sub(rf"{re.escape(setting)}\b", f"`{name}`", message)
    raise InputError(message)


def earlier_inflation(source: Parts, factor: Mapping[str, Floats], sd: Mapping[str, Floats]) -> Parts:
    """An earlier result's adaptive inflation, as two states."""
    names = source.schema.names
    if any(np.shape(part.get(n, ())) != source.arrays[n].shape[1:] for part in (factor, sd) for n in names):
        raise InputError("`previous` is not the result of an analysis of these variables on this grid")
    return source.holding({name: np.array([factor[name], sd[name]]) for name in names})


def _hand_back(analysis: Analysis, values: Floats, parts: Parts) -> None:
    ensemble = analysis.ensemble
    clock = analysis.engine.clock
    transpose = Transpose(ensemble.domain, ensemble.band)
    provider = Stored(ensemble, values)
    clock.enter("gather")
    states = range(len(parts))
    for assignment in reading_schedule(analysis.world, parts, states, values.dtype, columns=ensemble.columns_of):
        parts.write(assignment, transpose.from_owners(assignment, [provider]))


def analyze_parts(analysis: Analysis, source: Parts) -> list[Arrays]:
    """Collective: this rank's part of the posterior; and of the adaptive factors and their deviations, if any."""
    priors = {name: source.arrays[name] for name in source.schema.names}
    posterior = {name: np.array(prior, np.result_type(prior.dtype, np.float32)) for name, prior in priors.items()}

    def write(ensemble: Ensemble, moments: Floats | None, increment: Floats) -> None:
        _hand_back(analysis, ensemble.values, source.holding(posterior))

    analysis.run(write)
    adaptive = analysis.engine.pipeline.adaptive
    if adaptive is None:
        return [posterior]
    learnt = {name: np.full((2, *prior.shape[1:]), np.nan) for name, prior in priors.items()}
    _hand_back(analysis, adaptive, source.holding(learnt))
    return [posterior, *({name: both[state, ...] for name, both in learnt.items()} for state in range(2))]


def _words(world: World, names: Sequence[str], codes: Indices) -> Array:
    """Collective: the name of each of all ranks' `codes`."""
    words = np.array([*names, " "])
    letters = words.view(np.uint32).reshape(len(words), -1)[codes]
    return join(world, letters).view(words.dtype)[:, 0]


def observation_columns(analysis: Analysis, with_further_columns: bool) -> Arrays:
    """Collective: each observation, and what became of it. A node holds it once, until a rank changes its own."""
    world = analysis.world
    table = analysis.screened.table
    mine = world.part_of(len(table))
    columns = {"variable": _words(world, table.kind.names, table.kind.code[mine])}
    numbers = {"lon": table.x, "lat": table.y, "level": table.level, "value": table.value, "error_sd": table.error_sd}
    columns |= {name: join(world, np.array(column[mine])) for name, column in numbers.items()}
    time = np.array(table.time[mine])
    if table.dated and analysis.source.schema.calendar == STANDARD:
        milliseconds = np.where(np.isnan(time), np.iinfo(np.int64).min, np.rint(1000 * time))  # the least is NaT
        columns["time"] = join(world, milliseconds.astype(np.int64)).view("datetime64[ms]")
    else:
        columns["time"] = join(world, time)
    columns["level_kind"] = _words(world, [kind.name.lower() for kind in Level], table.level_kind[mine])
    columns["status"] = _words(world, [fate.name.lower() for fate in Status], analysis.status[mine])
    columns |= analysis.statistics
    further = of_the_files(table.extra_columns) if with_further_columns else {}
    return columns | {name: for_a_user(column) for name, column in further.items() if name not in columns}
