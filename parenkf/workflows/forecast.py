"""`parenkf forecast`: member files in, the same files a while later out."""

import contextlib
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.schedule import read_scheduled, schedule_of, slab_values
from parenkf.engine.report import spent_by_rank
from parenkf.engine.update.sweep import Effort
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import InputError, warnings_so_far
from parenkf.parallel.world import World
from parenkf.state.slabs import MemberSlab, Slab, member_slabs_of
from parenkf.storage.flat import Store, copy_slabs
from parenkf.storage.formats.registry import stored_files, with_companions
from parenkf.storage.member_writer import MemberWriter, advance_clocks, copies_in, copy_members, files_of_copies
from parenkf.storage.members import MemberFiles
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.parameter_table import PARAMETER_TABLE, write_parameter_table
from parenkf.storage.scratch import Scratch
from parenkf.storage.watch import Watch
from parenkf.workflows.files.open_inputs import input_paths
from parenkf.workflows.files.write_results import warn_of_repacking
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.forecaster import Forecaster, Round, states_in
from parenkf.workflows.preflight.output import Writing
from parenkf.workflows.preflight.states import prepare_forecast


def _read_round(experiment: Experiment, round_: Round, slabs: list[Slab], store: Store) -> None:
    """Each group's first rank reads its own members."""
    world = experiment.world
    source = experiment.first_members()
    inspection = Inspection(world, source, states_in(round_))
    size = slab_values(world, store.dtype)
    schedule = schedule_of(
        {leader: member_slabs_of(states, slabs, size, source.most_states) for leader, states in round_.items()}
    )
    for assignment, values in read_scheduled(world, source, schedule, store.dtype):
        with world.together():
            member_slab = assignment.get(world.rank)
            if member_slab:
                inspection.note(member_slab, values)
                store.write(member_slab.counted_from(round_[world.rank].start), values)
    inspection.refuse_unsound()


def _write_own(states: range, slabs: list[Slab], store: Store, writer: MemberWriter) -> None:
    with contextlib.closing(writer):
        member_slabs = (MemberSlab(range(state, state + 1), slab) for state in states for slab in slabs)
        copy_slabs(
            member_slabs,
            lambda member_slab, out: store.read(member_slab.counted_from(states.start), out),
            writer.write,
            store.dtype,
        )


def _advance_files(experiment: Experiment, members: range, staging: Path, clock: Stopwatch) -> MemberFiles:
    """Returns all members' copies under `staging`, of which those of `members` have been written."""
    world = experiment.world
    source = experiment.source
    program = experiment.program
    schema = experiment.schema
    assert source
    files = source.files
    targets = copies_in(staging / "members", source.files)
    if program:
        program.work = staging / "work"
        files = files.of_members(program.files_after(1, state) for state in range(len(files)))
    shared = bool(files.dimension)
    if shared:
        world.from_root(lambda: copy_members(files, targets, members))
    forecaster = Forecaster(experiment, np.dtype(float))
    writer = MemberWriter(files, targets, Scratch(experiment.config))
    size = slab_values(world, forecaster.dtype)
    slabs = [slab for field in schema.by_name.values() for slab in experiment.first_members().slabs(field, size)]
    to_write = [slab for slab in slabs if slab.field in experiment.written]
    rounds = forecaster.rounds(members)
    for round_ in clock.track("forecast", rounds, len(rounds)):
        clock.enter("read")
        states = forecaster.members_in(round_)
        store = forecaster.room(states)
        _read_round(experiment, round_, slabs, store)
        clock.enter("forecast")
        with world.together():
            if experiment.noise and world.rank in round_:
                experiment.noise.start(store, forecaster.generators(store, states, 0))
        for _ in forecaster.run(store, states, 1):
            pass
        clock.enter("write")
        for leader in round_ if shared else [world.rank]:  # ranks take turns at a file that they share
            with world.together():
                if leader == world.rank and leader in round_:
                    copy_members(files, targets, () if shared else states)
                    _write_own(states, to_write, store, writer)
    warn_of_repacking(world, writer.repacked)
    if experiment.timeline.in_hours and not experiment.config.model.command:
        written = list(dict.fromkeys(path for member in members for path in targets.members[member].paths))
        with world.together():
            advance_clocks(written[world.rank :: world.size], experiment.timeline.length, files, experiment.written)
    world.from_root(lambda: shutil.rmtree(staging / "work", ignore_errors=True))
    return targets


def forecast_all(world: World, config: Config, clock: Stopwatch, overwrite: bool) -> dict[str, Any]:
    """Collective. Returns the summary."""
    with prepare_forecast(world, config, Writing(overwrite)) as (experiment, folder):
        _advance_files(experiment, experiment.moving, folder.staging, clock)
        if config.parameters:
            path = folder.staging / PARAMETER_TABLE
            world.from_root(lambda: write_parameter_table(path, "cycle", config.parameters, [experiment.parameters]))
        summary = {
            "command": "forecast",
            "members": experiment.members,
            "seconds": clock.reading(),
            **spent_by_rank(world, clock, Effort()),
            "warnings": warnings_so_far(),
            "settings": as_mapping(config),
        }
        world.from_root(lambda: folder.commit(summary, keep=["logs", "kept"]))
    return summary


def forecast_one(world: World, config: Config, member: int, clock: Stopwatch, overwrite: bool) -> Path:
    """For job arrays, whose tasks share the output folder: only this member's files are touched."""
    with contextlib.closing(Experiment(world, config, cycling=False)) as experiment:
        assert experiment.source
        files = experiment.source.files
        output = config.output.directory
        if not 1 <= member <= len(files):
            raise InputError(f"--member must be from 1 to {len(files)}")
        if files.dimension:
            raise InputError(f"--member needs a file for each member, but these share files along {files.dimension!r}")
        copies = copies_in(output / "members", files)
        results = world.from_root(lambda: files_of_copies(files, copies, [member - 1]))

        folder = OutputFolder(output)

        def claim() -> Path:
            inputs = input_paths(config, files)
            ledger = folder.ledger
            folder.refuse_inputs(inputs, results)
            folder.require_room(results)
            ledger.check_free(results)
            if not overwrite and any(path.exists() for path in results):
                raise InputError(f"{results[0]} exists; replace it with --overwrite")
            ledger.claim(results)
            for path in results:
                # A forecast that fails must not leave an older one in its place.
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
            folder.watch = Watch(file for path in files.members[member - 1].files for file in stored_files(path))
            return ledger.temporary("forecast")

        def commit() -> None:
            folder.watch.require_unchanged()
            for pair in zip(made, copies.members[member - 1].files, strict=True):
                folder.ledger.move_all_in(with_companions(*pair))

        staging = world.from_root(claim)
        try:
            made = _advance_files(experiment, range(member - 1, member), staging, clock).members[member - 1].files
            stop_if_strict(world, config.output)
            world.from_root(commit)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return copies.members[member - 1].paths[0]
