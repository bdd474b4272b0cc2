"""Forecasts that run as jobs of their own, and reach the next analysis through files.

forecasts/CHECKPOINT/TASK.npy   the member
forecasts/CHECKPOINT/TASK.npz   its H(x) and checksum, written last. Version 1 held the member here, as `state`

Its key `timely` is H(x) at each observation's own time, in the order of the files.
"""

import contextlib
import itertools
from pathlib import Path

import numpy as np

from parenkf.config import tables
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.engine import Engine
from parenkf.engine.memory import MIB
from parenkf.engine.observing.priors import Priors
from parenkf.engine.problem import Problem
from parenkf.engine.reading.schedule import slab_values
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Array, Floats
from parenkf.parallel.sharing import collect, made_once
from parenkf.state.slabs import cut_in_flat_order, member_slabs_of
from parenkf.storage.checkpoint import (
    VERSION,
    Checkpoint,
    StoredStates,
    current_checkpoint,
    load_arrays,
    save_arrays,
    verify_file,
)
from parenkf.storage.flat import NewFlatFile, Store, WholeMembers, checksum_of, copy_slabs
from parenkf.storage.ledger import Ledger
from parenkf.storage.sources import PlainSource
from parenkf.workflows.cycling.checkpointing import check_settings, survey_checkpoint
from parenkf.workflows.cycling.states import States
from parenkf.workflows.files.open_inputs import resources_of
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.forecaster import ROUND_BYTES, Forecaster, MemberTransfer
from parenkf.workflows.forecasting.histories import observe_histories
from parenkf.workflows.windows.feeds import feed_for
from parenkf.workflows.windows.window import Window


def forecast_path(settings: tables.Output, checkpoint: Checkpoint, task: int) -> Path:
    """The folder is named after the checkpoint that the forecast began from, so a stale one is never found."""
    return settings.directory / "forecasts" / checkpoint.folder.name / f"{task}.npz"


def _fingerprint(window: Window) -> Floats:
    screened, _, slots = window.observed
    table = screened.table
    table_rows = screened.candidates()
    order = np.arange(1, len(table_rows) + 1)
    assert slots is not None
    return np.array([np.nansum(column[table_rows] * order) for column in (table.x, table.y, table.level, slots)])


def _forecast_and_observe(
    experiment: Experiment, problem: Problem, forecaster: Forecaster, store: Store, states: range, cycle: int
) -> Floats:
    """H(x) at each observation's own time. The copy of the member that H needs goes to the disk, unless it is small."""
    engine = Engine(experiment.world, experiment.scheme.without_analysis(), problem, Stopwatch())
    ensemble = engine.ensemble
    priors = Priors(engine.plan, 1, np.dtype(float))
    network = priors.network
    transfer = MemberTransfer(ensemble, {0: range(1)}, Transpose(engine.domain, ensemble.band))
    pauses = forecaster.run(store, states, cycle, network.operator.slots)
    for slot in pauses if experiment.has_history else itertools.chain(pauses, [experiment.timeline.slots]):
        transfer.to_owners(store)
        priors.observe(Stored(ensemble, ensemble.values), range(1), slot)
    if experiment.has_history:
        written = experiment.program.histories.values() if experiment.program else ()
        observe_histories(experiment, ensemble, priors, cycle, dict(enumerate(written)), range(1))
    return collect(engine.world, len(network), network.observations.mine, priors.rows.by_member()[0])


def run_task(experiment: Experiment, cycle: int, task: int) -> str:
    """Collective: forecast one state for one cycle, unless that has been done. Returns what happened."""
    world = experiment.world
    config = experiment.config
    schema = experiment.schema
    checkpoint = world.from_root(lambda: current_checkpoint(config.output.directory))
    if not 1 <= task <= len(experiment.moving):
        raise InputError(f"--member must be from 1 to {len(experiment.moving)}")
    when = f"{config.step_name} {cycle}"
    if checkpoint is None or checkpoint.cycle < cycle - 1:
        raise InputError(
            f"{when} cannot be forecast before {config.output.directory} holds the analysis of "
            f"{config.step_name} {cycle - 1}"
        )
    check_settings(checkpoint, config)
    path = forecast_path(config.output, checkpoint, task)
    state = experiment.moving[task - 1]
    if checkpoint.cycle >= cycle or world.from_root(path.exists):
        return f"{experiment.name_of(state)} already has its forecast for {when}"

    world.from_root(lambda: checkpoint.verify(checkpoint.files("ensemble", (0, state))))
    feed = feed_for(experiment)
    dtype = np.dtype(config.filter.precision)
    window = feed.window(experiment.window_of(cycle))
    resources = resources_of(config)._replace(memory_mb=ROUND_BYTES / MIB)
    problem = Problem(schema, 1, survey_checkpoint(experiment, checkpoint), feed.density(), resources, window.observed)
    forecaster = Forecaster(experiment, dtype)
    size = slab_values(world, dtype)
    states = forecaster.members_in({0: range(state, state + 1)})
    store = forecaster.room(states)
    before = checkpoint.states_of("ensemble")
    member_slabs = member_slabs_of(
        range(1), (slab for field in schema.by_name.values() for slab in cut_in_flat_order(field, size)), size
    )
    world.from_root(
        lambda: copy_slabs(member_slabs, lambda p, out: before.read(p.counted_from(-state), out), store.write, dtype)
    )
    hx = _forecast_and_observe(experiment, problem, forecaster, store, states, experiment.window_of(cycle))

    def save() -> None:
        ledger = Ledger(config.output.directory)
        with contextlib.closing(NewFlatFile(ledger.temporary("member.npy"), range(1), schema.full_size)) as file:
            file.create(dtype)
            copy_slabs(member_slabs, store.read, file.write, dtype)
        ledger.move_in(file.path, path.with_suffix(".npy"))
        seen = {
            "timely": hx[None],
            "observed": _fingerprint(window),
            "checksum": checksum_of(path.with_suffix(".npy")),
            "failure": experiment.program.lost.get(state, "") if experiment.program else "",
        }
        ledger.publish(path, lambda partial: save_arrays(partial, {"format_version": VERSION, **seen}))

    world.from_root(save)
    return f"forecast {experiment.name_of(state)} for {when}"


def take_forecasts(states: States, checkpoint: Checkpoint, window: Window, priors: Priors) -> dict[int, str]:
    """Collective: what the tasks have made of each moving state, in place of a forecast. Returns how any failed."""
    lost = {}
    experiment = states.experiment
    world = experiment.world
    schema = experiment.schema
    when = f"{experiment.config.step_name} {checkpoint.cycle + 1}"
    mine = priors.network.observations.mine
    fingerprint = world.from_root(lambda: _fingerprint(window))
    states.begin_forecast()
    for task, state in enumerate(experiment.moving, 1):
        path = forecast_path(experiment.config.output, checkpoint, task)

        def load(path: Path = path, state: int = state) -> dict[str, Array]:
            if not path.exists():
                raise RunError(f"{experiment.name_of(state)} has no forecast for {when}; submit again to make it")
            stored = load_arrays(path, ("observed", "timely", "state", "checksum", "failure"))
            if "state" not in stored:
                verify_file(path.with_suffix(".npy"), int(stored["checksum"]))
            if not np.array_equal(stored["observed"], fingerprint):
                raise InputError(
                    f"the observations of {when} changed after {path} was made; remove its folder and submit again"
                )
            return stored

        stored = made_once(world, load)
        forecast = (
            WholeMembers(stored["state"]) if "state" in stored else StoredStates({range(1): path.with_suffix(".npy")})
        )
        source = PlainSource(world, schema, forecast, 1, schema.by_name.values(), f"{path}")
        states.load(source, state)
        priors.put(np.arange(len(mine)), range(state, state + 1), priors.network.reordered(stored["timely"])[:, mine])
        failure = str(stored.get("failure", ""))
        if failure:
            lost[state] = failure
    return lost
