"""The ensemble that a cycling run begins with."""

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import first_member, load_members, usable_elements
from parenkf.engine.ensemble import Ensemble
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.parallel.transpose import plan_rounds
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.forecaster import Forecaster

_CLOSE = 0.001**0.5


def usable_at_start(experiment: Experiment) -> Array:
    return (
        usable_elements(experiment.world, experiment.source)
        if experiment.source
        else np.ones(experiment.schema.full_size, bool)
    )


def _simulate(experiment: Experiment, ensemble: Ensemble, clock: Stopwatch) -> None:
    """Members that are mostly the truth, and for the rest a state of the model's climate, which rank 0 runs."""
    model, twin = experiment.built_in, experiment.config.twin
    assert model and twin and experiment.truth is not None
    generator = generator_for(Purpose.INITIAL_STATE, twin.seed)
    climate = model.climate(model.spin_up if twin.spin_up is None else twin.spin_up, generator)
    share = twin.random_share or (1.0 if experiment.background else model.random_share)
    rows = [experiment.truth, *range(experiment.members)]
    for row in clock.track("spin-up", rows, len(rows)):
        _, whole = ensemble.buffer(turn := {0: range(row, row + 1)})
        with experiment.world.together():
            for vector in whole:
                if row == experiment.truth:
                    state = truth = next(climate)
                else:
                    state = truth + (
                        share * (next(climate) - truth) if share else generator.normal(0, _CLOSE, len(truth))
                    )
                if not np.isfinite(state).all():
                    raise RunError(f"the model blew up during the spin-up{model.log_of(row)}")
                vector[: len(state)] = state
        ensemble.scatter(turn, whole)


def start_ensemble(experiment: Experiment, ensemble: Ensemble, clock: Stopwatch) -> None:
    world = experiment.world
    if experiment.source:
        load_members(experiment.source, ensemble, clock)
    else:
        _simulate(experiment, ensemble, clock)
    if experiment.background is not None:
        ensemble.values[experiment.background] = ensemble.moments()[0]
    for row, source in (
        (experiment.truth, experiment.truth_source),
        (experiment.background, experiment.background_source),
    ):
        if source and row is not None:
            ensemble.scatter({0: range(row, row + 1)}, first_member(world, source))
            if world.sum(np.isnan(ensemble.values[row, : ensemble.domain.size]).any()):
                raise InputError(f"{source.label(0)} lacks values that the members have")
    for turn in plan_rounds(experiment.moving, range(world.size), ensemble.member_bytes) if experiment.noise else ():
        mine, whole = ensemble.gather(turn)
        if experiment.noise and len(mine):
            experiment.noise.start(whole, Forecaster(experiment).generators(mine, 0))
        ensemble.scatter(turn, whole)
