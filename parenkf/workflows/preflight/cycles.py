"""The preflight of `cycle`, `calibrate` and `submit`, and a rehearsal of the cycles that runs no model."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from parenkf.config.tables import Config, Cycle
from parenkf.diagnostics.tally import Tally
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.assimilation import Comparison
from parenkf.engine.engine import Engine
from parenkf.engine.observing.network import Observed
from parenkf.engine.observing.quality_control import check_innovations
from parenkf.engine.problem import Problem
from parenkf.engine.warnings import Review, stop_if_strict
from parenkf.errors import InputError, warn_of_idle_setting
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.world import World
from parenkf.storage.checkpoint import Checkpoint, checkpoint_folders
from parenkf.storage.flat import WholeMembers
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.parameter_table import PARAMETER_TABLE
from parenkf.storage.sources import PlainSource, Source
from parenkf.workflows.cycling.checkpointing import check_settings, latest_whole, survey_checkpoint
from parenkf.workflows.cycling.history import numbers_a_cycle
from parenkf.workflows.cycling.run import CycleJob
from parenkf.workflows.cycling.twin_observations import TWIN_OBSERVATIONS, headings_for
from parenkf.workflows.files.cutoff_field import open_cutoff_field
from parenkf.workflows.files.open_inputs import open_biases, open_inflation, open_static, resources_of
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.preflight.members import check_ensemble
from parenkf.workflows.preflight.output import Writing, output_folder, planned_results
from parenkf.workflows.windows.feeds import feed_for
from parenkf.workflows.windows.file_feed import FileFeed
from parenkf.workflows.windows.window import Feed

LARGEST_HISTORY = 10**9  # numbers


def _check_length(config: Config) -> None:
    count = config.cycle.count
    if not count:
        raise InputError("set cycle.count to the number of cycles")
    if config.output.obs_seq:
        warn_of_idle_setting("output.obs_seq", "only `analyze` writes an obs_seq.final")
    if config.twin and config.output.hx:
        warn_of_idle_setting("output.hx", "a twin writes no observations.nc")
    if config.burn_in >= count:
        setting = "cycle.burn_in" if config.cycle.burn_in else "twin.burn_in"
        raise InputError(f"{setting} = {config.burn_in} leaves none of the {count} cycles to average")


def _check_history(experiment: Experiment) -> None:
    count = experiment.config.steps
    each = numbers_a_cycle(experiment)
    if count * each > LARGEST_HISTORY:
        raise InputError(
            f"the history of {count:,} cycles would hold {count * each:,} numbers, and the limit is "
            f"{LARGEST_HISTORY:,}; with these members and variables, cycle.count can be {LARGEST_HISTORY // each:,}"
        )


def _check_names_of_results(experiment: Experiment) -> None:
    """Refuse a variable or a parameter that has the name of another's statistic."""
    config = experiment.config
    suffixes = ["_spread"] * (not config.calibrate) + ["_truth", "_rmse", "_bias"] * bool(config.twin)
    names = experiment.schema.names
    for name, suffix in itertools.product(names, suffixes):
        if name + suffix in names:
            raise InputError(f"the results would give the name {name + suffix} to a statistic of {name} too; rename it")


def _written_on_the_way(config: Config) -> list[Path]:
    """One file in each folder that the run fills as it goes, and those already there that it would write over."""
    cycle = config.cycle
    output = config.output
    count = cycle.count or 0
    every = cycle.save_every
    saved = range(0, count + 1, every) if every else range(0)
    wanted = {
        "states": (saved, ".nc"),
        "smoothed": (range(0, count + 1, every or 1) if cycle.smoother_lag else range(0), ".nc"),
        "influence": (saved[1:] if output.influence and config.localization.active else None, ".nc"),
        "increments": (saved[1:] if output.increments else None, "/mem001.nc"),
    }
    paths = [output.directory / "checkpoint" / "state.json"]
    for name, (cycles, ending) in wanted.items():
        if cycles is not None:
            last = [count] if name in ("influence", "increments") else []
            present = (path.name[:6] for path in (output.directory / name).glob("[0-9]" * 6 + "*"))
            numbers = {*cycles[:1], *last, *(int(number) for number in present if int(number) in cycles)}
            paths += [output.directory / name / f"{number:06d}{ending}" for number in sorted(numbers)]
    return paths


def _saved_members(config: Config) -> list[Path]:
    """The folders already there that `cycle.save_members` would write over."""
    cycle = config.cycle
    present = (config.output.directory / "states").glob("[0-9]" * 6) if cycle.save_members else ()
    return [path for path in present if int(path.name) in range(0, (cycle.count or 0) + 1, cycle.save_every)[1:]]


def _planned(experiment: Experiment) -> list[Path]:
    config = experiment.config
    source = experiment.background_source or experiment.source
    names = ["mean.nc", "spread.nc", "truth.nc" if config.twin else "observations.nc"]
    names += ["increment.nc"] if config.calibrate else ["history.nc", "time_mean.nc"]
    if config.parameters:
        names.append(PARAMETER_TABLE)
    if config.twin and config.twin.save_observations:
        names.append(TWIN_OBSERVATIONS)
    if config.inflation.adaptive:
        names.append("inflation.nc")
    if not source and config.output.members:
        names += [
            f"members/mem{k + 1:03d}.nc" for k in range(experiment.members if experiment.moving.start == 0 else 1)
        ]
    members = source.files if source and config.output.members else None
    return planned_results(config.output, members, names) + _written_on_the_way(config) + _saved_members(config)


def may_resume(output: Path) -> bool:
    """Return whether the folder has a checkpoint, or no more than a run leaves that is killed before its first."""
    return checkpoint_folders(output) != ([], None) or set(OutputFolder(output).results()) <= {"states/000000.nc"}


def _other_ensembles(cycle: Cycle) -> int:
    """Return how many the smoother and the forecasts of longer leads keep at once."""
    lag = (cycle.count or 0) if cycle.smoother_lag == "full" else cycle.smoother_lag
    past = -(-lag // (cycle.save_every or 1)) + 1 if lag else 0
    return past + max(cycle.leads - 1, 0)


def _needs_no_ensemble_in_memory(config: Config) -> bool:
    """Return whether the model is a program, and the cycles only forecast and update the members."""
    changes_members = config.noise.sd or config.parameters or config.model.replace_failed
    is_plain = not (
        _other_ensembles(config.cycle) or changes_members or config.filter.traits.static or config.calibrate
    )
    return bool(config.model.command) and is_plain


def _problem_of(experiment: Experiment, feed: Feed, checkpoint: Checkpoint | None) -> Problem:
    world = experiment.world
    config = experiment.config
    schema = experiment.schema
    at_once = {
        "filter.priors = 'recomputed'": config.filter.priors == "recomputed",
        "localization.vertical_modes": config.localization.vertical_modes,
    }
    for name, is_set in at_once.items():
        if is_set and not ((feed.is_simultaneous and not experiment.has_history) or experiment.observes_at_end):
            raise InputError(f"{name} sees only the present state; set cycle.timing = 'interpolated'")
    problem = Problem(
        schema,
        experiment.members,
        survey_checkpoint(experiment, checkpoint) if checkpoint else experiment.survey_at_start(),
        feed.density(),
        resources_of(config),
        cutoffs=open_cutoff_field(world, config, schema),
        other_ensembles=_other_ensembles(config.cycle),
        static=open_static(world, config, schema, experiment.catalog),
        inflation=None if checkpoint else open_inflation(world, config.inflation, schema),
        biases={} if checkpoint else open_biases(world, config.observations),
        extra_states=experiment.moving.stop - experiment.members,
        cycling=True,
        files=experiment.source if _needs_no_ensemble_in_memory(config) else None,
    )
    check_ensemble(world, config, problem, None if checkpoint else experiment.source)
    return problem


@contextlib.contextmanager
def prepare_cycles(world: World, config: Config, writing: Writing, resume: bool = False) -> Iterator[CycleJob]:
    """Collective: open and check the model, the inputs and any checkpoint, and hold the output folder."""
    _check_length(config)
    output = config.output.directory
    with contextlib.closing(Experiment(world, config, cycling=True)) as experiment:
        _check_history(experiment)
        _check_names_of_results(experiment)
        config = experiment.config
        if resume and world.from_root(lambda: may_resume(output)):
            writing = writing._replace(overwrite=True)
        members = experiment.source.files if experiment.source else None
        with output_folder(world, config, members, world.from_root(lambda: _planned(experiment)), writing) as folder:
            checkpoint, damaged = latest_whole(world, output) if resume else (None, [])
            if checkpoint:
                check_settings(checkpoint, config)
            feed = feed_for(experiment)
            if config.twin and config.twin.save_observations:
                headings_for(next(feed.parts()).table)
            yield CycleJob(experiment, feed, _problem_of(experiment, feed, checkpoint), folder, checkpoint, damaged)


def _compare_first_window(job: CycleJob, engine: Engine, source: Source, review: Review) -> None:
    """With every member, and as if the model did nothing."""
    experiment = job.experiment
    control = experiment.control_for(1)
    if control:
        engine.set_centre(control)
    if isinstance(job.feed, FileFeed):
        engine.plan = engine.plan_for(job.feed.window(1).observed)
        comparison = Comparison(engine, Analysis(engine, source, experiment.background_source).read_priors())
        if not experiment.config.parameters:  # else the innovations say nothing until the model has run
            review.note(comparison, is_typical=False)
        job.feed.record(1, comparison.checked.status, {})
    else:
        engine.read_members(source)


def _hold_first_members(experiment: Experiment, engine: Engine) -> None:
    """Hold the first members. In a built-in model's twin, all are its state before any spin-up."""
    ensemble = engine.ensemble
    if experiment.source:
        ensemble.load(experiment.first_members(), ensemble.values, engine.clock, states=range(ensemble.members))
        return
    assert experiment.built_in
    start = next(experiment.built_in.climate(0, np.random.default_rng(0)))
    state = WholeMembers(np.pad(start, (0, experiment.schema.full_size - len(start)))[None])
    source = PlainSource(engine.world, experiment.schema, state, 1, experiment.schema.by_name.values(), "the model")
    ensemble.load(source, ensemble.values, engine.clock)
    ensemble.values[1:] = ensemble.values[0]


def rehearse_cycles(job: CycleJob, every_member: bool) -> tuple[Tally, Engine]:
    """Collective: refuse and warn as the run would, as far as that is known without the model.

    Returns the observations' fates on rank 0, and the engine. Unless `every_member`, only a few members are read.
    """
    experiment = job.experiment
    world = experiment.world
    engine = Engine(world, experiment.scheme, job.problem, Stopwatch(), rehearsal=True)
    review = Review(experiment.schema, engine.output)
    if every_member and experiment.source:
        _compare_first_window(job, engine, experiment.first_members(), review)
    else:
        _hold_first_members(experiment, engine)
    # So few members, at the wrong time, can say where an observation lies but not whether it is an outlier.
    lenient = msgspec.structs.replace(experiment.config.observations, outlier_sigma=None, buddy_sigma=None)
    tally = Tally(experiment.schema)
    for screened in job.feed.parts():
        plan = engine.plan_for(Observed(screened))
        priors = engine.new_priors(plan, engine.ensemble.members)
        engine.observe(priors)
        checked, _ = check_innovations(plan.network, *priors.centre(), lenient, plan.localizer.taper.reach, None)
        if (checked.status == ASSIMILATED).any():
            plan.place(engine.ensemble, checked.status)
            review.note_reach(plan, checked.status)
        if world.is_root:
            tally.add(screened._replace(status=checked.status), None if experiment.config.twin else checked.mean)
    world.from_root(tally.warn)
    review.conclude()
    stop_if_strict(world, experiment.config.output)
    return tally, engine
