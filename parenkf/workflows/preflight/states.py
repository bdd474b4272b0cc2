"""The preflights of `forecast` and `perturb`, which make no analysis."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from parenkf.config.tables import MOST_MEMBERS, Config
from parenkf.engine.decomposition.density import without_observations
from parenkf.engine.problem import Problem
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError
from parenkf.parallel.world import World
from parenkf.storage.member_writer import copies_in
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.sources import FileSource
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.preflight.output import Writing, output_folder, planned_results


@contextlib.contextmanager
def prepare_forecast(world: World, config: Config, writing: Writing) -> Iterator[tuple[Experiment, OutputFolder]]:
    """Collective: open and check the model and the members, and hold the output folder."""
    with contextlib.closing(Experiment(world, config, cycling=False)) as experiment:
        assert experiment.source
        files = experiment.source.files
        with output_folder(world, config, files, planned_results(config.output, files, []), writing) as folder:
            yield experiment, folder


def numbered_copies(files: MemberFiles, folder: Path, members: int) -> MemberFiles:
    """The files in `folder` of so many members that are made from one state."""
    paths = copies_in(folder, files).members[0].paths
    named = (Member(tuple(path.with_stem(f"{path.stem}_{k:03d}") for path in paths)) for k in range(1, members + 1))
    return dataclasses.replace(files, members=tuple(named))


@contextlib.contextmanager
def prepare_perturbation(
    world: World, config: Config, members: int, writing: Writing
) -> Iterator[tuple[FileSource, Problem, OutputFolder]]:
    """Collective: open and check the one state, and hold the output folder."""
    source = FileSource.open(world, config)
    if len(source) != 1 or source.files.dimension:
        raise InputError(
            f"ensemble.files must name one state to perturb, without a member dimension; it has {len(source)} members"
        )
    if not config.noise.sd or not 2 <= members <= MOST_MEMBERS:
        raise InputError(f"set noise.sd = {{ variable = size }}, and --members from 2 to {MOST_MEMBERS:,}")
    copies = numbered_copies(source.files, config.output.directory / "members", members).paths
    planned = planned_results(config.output, None, ["mean.nc", "spread.nc"]) + copies
    with output_folder(world, config, source.files, planned, writing) as folder:
        survey = survey_first_member(world, source)
        yield source, Problem(source.schema, members, survey, without_observations(source.schema)), folder
