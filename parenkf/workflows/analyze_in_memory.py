"""`parenkf.analyze`: the parts of the members that the ranks hold in, and the same parts out."""

from collections.abc import Mapping

import numpy as np

from parenkf.engine.analysis import Analysis
from parenkf.engine.ensemble import Ensemble, Stored
from parenkf.engine.transpose import Transpose
from parenkf.engine.turns import reading_turns
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Status, pick
from parenkf.parallel.sharing import join
from parenkf.storage.parts import Parts

Arrays = dict[str, Array]


def take_inflation(analysis: Analysis, source: Parts, factor: Mapping[str, Array], sd: Mapping[str, Array]) -> None:
    """Collective: go on from an earlier result's adaptive inflation, if this analysis has any."""
    pipeline, names = analysis.engine.pipeline, source.schema.names
    if pipeline.adaptive is None:
        return
    with analysis.world.together():
        if any(np.shape(part.get(n, ())) != source.arrays[n].shape[1:] for part in (factor, sd) for n in names):
            raise InputError("`previous` is not the result of an analysis of these variables on this grid")
    earlier = source.holding({name: np.array([factor[name], sd[name]]) for name in names})
    analysis.ensemble.load(earlier, pipeline.adaptive, analysis.clock)
    pipeline.complete_adaptive()


def _hand_back(analysis: Analysis, values: Array, parts: Parts) -> None:
    ensemble, clock = analysis.ensemble, analysis.clock
    transpose, provider = Transpose(ensemble.domain, ensemble.band), Stored(ensemble, values)
    clock.enter("gather")
    for turn in reading_turns(analysis.world, parts, range(len(parts)), values.dtype):
        parts.write(turn, transpose.from_owners(turn, [provider]))


def analyze_parts(analysis: Analysis, source: Parts) -> list[Arrays]:
    """Collective: this rank's part of the posterior; and of the adaptive factors and their deviations, if any."""
    priors = {name: source.arrays[name] for name in source.schema.names}
    posterior = {name: np.array(prior, np.result_type(prior.dtype, np.float32)) for name, prior in priors.items()}

    def write(ensemble: Ensemble, moments: Array | None, increment: Array) -> None:
        _hand_back(analysis, ensemble.values, source.holding(posterior))

    analysis.run(write)
    if (adaptive := analysis.engine.pipeline.adaptive) is None:
        return [posterior]
    learnt = {name: np.full((2, *prior.shape[1:]), np.nan) for name, prior in priors.items()}
    _hand_back(analysis, adaptive, source.holding(learnt))
    return [posterior, *({name: both[row, ...] for name, both in learnt.items()} for row in range(2))]


def observation_columns(analysis: Analysis) -> Arrays:
    """Collective: what became of each observation. A node holds it once, until a rank changes its own."""
    world, table = analysis.world, analysis.screened.table
    names, mine = np.array([fate.name.lower() for fate in Status]), world.part_of(len(table))
    letters = names.view(np.uint32).reshape(len(names), -1)[analysis.status[mine]]
    numbers = {name: join(world, np.array(pick(getattr(table, name), mine))) for name in ("value", "error_sd")}
    return {"status": join(world, letters).view(names.dtype)[:, 0], **numbers, **analysis.statistics}
