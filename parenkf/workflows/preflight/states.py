"""The preflights of `forecast` and `perturb`, which make no analysis."""

import contextlib
from collections.abc import Iterator

from parenkf.config.tables import MOST_MEMBERS, Config
from parenkf.engine.decomposition.density import without_observations
from parenkf.engine.problem import Problem
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError
from parenkf.models.lost_noise import warn_of_lost_noise
from parenkf.parallel.world import World
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.parameter_table import PARAMETER_TABLE
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.open_inputs import resources_of
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.preflight.output import Writing, output_folder, planned_results


@contextlib.contextmanager
def prepare_forecast(world: World, config: Config, writing: Writing) -> Iterator[tuple[Experiment, OutputFolder]]:
    """Collective: open and check the model and the members, and hold the output folder."""
    with contextlib.closing(Experiment(world, config, cycling=False)) as experiment:
        assert experiment.source
        files = experiment.source.files
        planned = planned_results(config.output, files, [PARAMETER_TABLE] if config.parameters else [])
        with output_folder(world, config, files, planned, writing) as folder:
            yield experiment, folder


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
    planned = planned_results(config.output, source.files.repeated(members), ["mean.nc", "spread.nc"])
    with output_folder(world, config, source.files, planned, writing) as folder:
        warn_of_lost_noise(config, source)
        survey = survey_first_member(world, source)
        yield (
            source,
            Problem(source.schema, members, survey, without_observations(source.schema), resources_of(config)),
            folder,
        )
