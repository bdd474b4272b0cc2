"""`parenkf.analyze`: the parts of the members that the ranks hold in, and the same parts out."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config.editing import changed_config
from parenkf.config.tables import Config
from parenkf.engine.analysis import Analysis
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.engine import Engine
from parenkf.engine.reading.schedule import reading_schedule
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.extra_columns import for_a_user, of_the_files
from parenkf.observations.screening import Screened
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


def hand_back(engine: Engine, values: Floats, parts: Parts) -> None:
    """Collective: copy some states that are stored as the members are into the ranks' `parts`."""
    ensemble = engine.ensemble
    transpose = Transpose(ensemble.domain, ensemble.band)
    provider = Stored(ensemble, values)
    engine.clock.enter("gather")
    states = range(len(parts))
    for assignment in reading_schedule(engine.world, parts, states, values.dtype, columns=ensemble.columns_of):
        parts.write(assignment, transpose.from_owners(assignment, [provider]))


def blank_states(source: Parts, count: int, dtype: type | None = None) -> Arrays:
    """Return NaN for `count` states of this rank's part of each analysed variable."""
    priors = {name: source.arrays[name] for name in source.schema.names}
    return {
        name: np.full((count, *prior.shape[1:]), np.nan, dtype or np.result_type(prior.dtype, np.float32))
        for name, prior in priors.items()
    }


def copy_of_members(source: Parts) -> Arrays:
    """Return this rank's part of each analysed variable, as floating-point numbers."""
    priors = {name: source.arrays[name] for name in source.schema.names}
    return {name: np.array(prior, np.result_type(prior.dtype, np.float32)) for name, prior in priors.items()}


def _state(states: Arrays, number: int) -> Arrays:
    return {name: values[number, ...] for name, values in states.items()}


class Posterior(NamedTuple):
    """The part of the results that this rank holds, by variable."""

    members: Arrays
    statistics: dict[str, Arrays]  # the mean, the spread and the increment
    factor: Arrays | None = None  # of adaptive inflation
    factor_sd: Arrays | None = None


def analyze_parts(analysis: Analysis, source: Parts) -> Posterior:
    """Collective: run an analysis, and hand each rank its part of the results."""
    engine = analysis.engine
    members = copy_of_members(source)
    both, increments = blank_states(source, 2), blank_states(source, 1)

    def write(ensemble: Ensemble, moments: Floats | None, increment: Floats) -> None:
        assert moments is not None
        for values, arrays in ((ensemble.values, members), (moments, both), (increment, increments)):
            hand_back(engine, values, source.holding(arrays))

    analysis.run(write, statistics=True)
    statistics = {"mean": _state(both, 0), "spread": _state(both, 1), "increment": _state(increments, 0)}
    if engine.pipeline.adaptive is None:
        return Posterior(members, statistics)
    learnt = blank_states(source, 2, float)
    hand_back(engine, engine.pipeline.adaptive, source.holding(learnt))
    return Posterior(members, statistics, _state(learnt, 0), _state(learnt, 1))


def _words(world: World, names: Sequence[str], codes: Indices) -> Array:
    """Collective: the name of each of all ranks' `codes`."""
    words = np.array([*names, " "])
    letters = words.view(np.uint32).reshape(len(words), -1)[codes]
    return join(world, letters).view(words.dtype)[:, 0]


def observation_columns(world: World, schema: Schema, screened: Screened, statistics: Arrays, config: Config) -> Arrays:
    """Collective: each observation, and what became of it. A node holds it once, until a rank changes its own."""
    table = screened.table
    mine = world.part_of(len(table))
    columns = {"variable": _words(world, table.kind.names, table.kind.code[mine])}
    numbers = {"lon": table.x, "lat": table.y, "level": table.level, "value": table.value, "error_sd": table.error_sd}
    columns |= {name: join(world, np.array(column[mine])) for name, column in numbers.items()}
    time = np.array(table.time[mine])
    if table.dated and schema.calendar == STANDARD:
        milliseconds = np.where(np.isnan(time), np.iinfo(np.int64).min, np.rint(1000 * time))  # the least is NaT
        columns["time"] = join(world, milliseconds.astype(np.int64)).view("datetime64[ms]")
    else:
        columns["time"] = join(world, time)
    columns["level_kind"] = _words(world, [kind.name.lower() for kind in Level], table.level_kind[mine])
    columns["status"] = _words(world, [fate.name.lower() for fate in Status], screened.status[mine])
    columns |= statistics
    further = of_the_files(table.extra_columns) if config.keeps_extra_columns else {}
    return columns | {name: for_a_user(column) for name, column in further.items() if name not in columns}
