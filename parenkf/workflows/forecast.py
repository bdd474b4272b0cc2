"""`parenkf forecast`: member files in, the same files a while later out."""

import contextlib
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.schema import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import effort
from parenkf.engine.inspection import Inspection
from parenkf.errors import InputError
from parenkf.parallel.transpose import plan_rounds
from parenkf.parallel.world import World
from parenkf.storage.member_writer import advance_clocks, copies_in, copy_files, write_members
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.output_folder import OutputFolder
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.forecaster import Forecaster
from parenkf.workflows.open_inputs import input_paths, output_folder


def _advance_files(experiment: Experiment, members: range, staging: Path, clock: Stopwatch) -> MemberFiles:
    """Returns all members' copies under `staging`, of which those of `members` have been written."""
    world, source, group, program = experiment.world, experiment.source, experiment.group, experiment.program
    assert source
    files, targets, forecaster = source.files, copies_in(staging / "members", source.files), Forecaster(experiment)
    if program:
        program.work = staging / "work"
        files = MemberFiles(tuple(Member((program.file_after(1, row),)) for row in range(len(files))))
    if shared := bool(files.dimension):
        world.from_root(lambda: copy_files(files, targets))
    inspection = Inspection(source.schema, np.ones(source.schema.full_size, bool), source.label)
    rounds = plan_rounds(members, experiment.leaders, 8 * source.schema.full_size)
    for turn in clock.track("forecast", rounds, len(rounds)):
        clock.enter("read")
        mine, ours = turn.get(world.rank, range(0)), turn.get(world.rank - group.rank, range(0))
        whole = np.zeros((len(ours), source.schema.full_size))
        source.load(turn, whole)
        with world.together():
            inspection.check(mine, whole[: len(mine)])
        clock.enter("forecast")
        with world.together():
            if experiment.noise and len(mine):
                experiment.noise.start(whole, forecaster.generators(mine, 0))
            forecaster.run(ours, whole, 1, None)
        clock.enter("write")
        for writer in turn if shared else [world.rank]:  # ranks take turns at a file that they share
            with world.together():
                if writer == world.rank:
                    write_members(files, targets, source.schema, mine, whole, copy=not shared)
    if experiment.timeline.in_hours and not experiment.config.model.command:
        written = list(dict.fromkeys(path for member in members for path in targets.members[member].paths))
        with world.together():
            advance_clocks(written[world.rank :: world.size], experiment.timeline.length)
    world.from_root(lambda: shutil.rmtree(staging / "work", ignore_errors=True))
    return targets


def forecast_all(world: World, config: Config, clock: Stopwatch, overwrite: bool) -> dict[str, Any]:
    with contextlib.closing(Experiment(world, config, cycling=False)) as experiment:
        assert experiment.source
        with output_folder(world, config, experiment.source.files, overwrite) as folder:
            _advance_files(experiment, experiment.moving, folder.staging, clock)
            summary = {
                "command": "forecast",
                "members": experiment.members,
                "seconds": clock.reading(),
                **effort(world, clock, 0),
                "settings": as_mapping(config),
            }
            world.from_root(lambda: folder.commit(summary, keep=["logs"]))
    return summary


def forecast_one(world: World, config: Config, member: int, clock: Stopwatch, overwrite: bool) -> Path:
    """For job arrays, whose tasks share the output folder: only this member's files are touched."""
    with contextlib.closing(Experiment(world, config, cycling=False)) as experiment:
        assert experiment.source
        files, output = experiment.source.files, config.output.directory
        if not 1 <= member <= len(files):
            raise InputError(f"--member must be from 1 to {len(files)}")
        if files.dimension:
            raise InputError(f"--member needs a file for each member, but these share files along {files.dimension!r}")
        results = copies_in(output / "members", files).members[member - 1].paths

        def claim() -> Path:
            OutputFolder(output).check(input_paths(config, files), overwrite=True)
            if not overwrite and any(path.exists() for path in results):
                raise InputError(f"{results[0]} exists; replace it with --overwrite")
            for path in results:  # a forecast that fails must not leave an older one in its place
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
            return Path(tempfile.mkdtemp(prefix=f".member{member}-", dir=output))

        staging = world.from_root(claim)
        try:
            made = _advance_files(experiment, range(member - 1, member), staging, clock).members[member - 1].paths
            world.from_root(lambda: [path.replace(result) for path, result in zip(made, results, strict=True)])
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return results[0]
