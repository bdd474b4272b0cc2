"""`parenkf perturb`: an ensemble from one state file (Evensen, section 4.1)."""

import dataclasses
from pathlib import Path
from typing import Any

from parenkf.config.loading import as_mapping
from parenkf.config.tables import MOST_MEMBERS, Config, Filter
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import density_of
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.writing import write_streams
from parenkf.engine.engine import Engine
from parenkf.engine.memory import Budget, JobSize, stored_values
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError, warnings_so_far
from parenkf.models.noise import Draws, Noise
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.screening import screen
from parenkf.observations.table import concatenate
from parenkf.parallel.world import World
from parenkf.storage.member_writer import copies_in
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.open_inputs import output_folder, planned_results
from parenkf.workflows.files.write_results import FieldOutput, MemberOutput
from parenkf.workflows.forecasting.start import load_draws


def _engine_for(source: FileSource, config: Config, members: int, clock: Stopwatch) -> Engine:
    """With no observations, and none of the settings of an analysis."""
    world = source.world
    schema = source.schema
    precision = Filter(precision=config.filter.precision)
    plain = Config(ensemble=config.ensemble, filter=precision, bounds=config.bounds, output=config.output)
    density = density_of(world, screen(world, concatenate([]), schema, plain, members), schema, plain)
    survey = survey_first_member(world, source)
    budget = Budget(world, plain, JobSize(schema, stored_values(schema, survey.counts), members, 0))
    return Engine(world, plain, schema, survey, density, budget, clock)


def _numbered_copies(files: MemberFiles, folder: Path, members: int) -> MemberFiles:
    paths = copies_in(folder, files).members[0].paths
    named = (Member(tuple(path.with_stem(f"{path.stem}_{k:03d}") for path in paths)) for k in range(1, members + 1))
    return dataclasses.replace(files, members=tuple(named))


def perturb_file(world: World, config: Config, members: int, clock: Stopwatch, overwrite: bool) -> dict[str, Any]:
    """Collective. The members' mean is the state, but for what [bounds] clip."""
    source = FileSource.open(world, config)
    if len(source) != 1 or source.files.dimension:
        raise InputError(
            f"ensemble.files must name one state to perturb, without a member dimension; it has {len(source)} members"
        )
    if not config.noise.sd or not 2 <= members <= MOST_MEMBERS:
        raise InputError(f"set noise.sd = {{ variable = size }}, and --members from 2 to {MOST_MEMBERS:,}")
    copies = _numbered_copies(source.files, config.output.directory / "members", members).paths
    planned = planned_results(config, None, ["mean.nc", "spread.nc"]) + copies
    with output_folder(world, config, source.files, overwrite, planned) as folder:
        engine = _engine_for(source, config, members, clock)
        seed = config.filter.seed
        ensemble = engine.make_room()
        noise = Noise(config.noise, source.schema)
        draws = Draws(noise, lambda member: generator_for(Purpose.INITIAL_STATE, seed, member=member), scaled=True)
        load_draws(draws, ensemble, range(members), clock)
        state = ensemble.new_states(1, seldom_used=True)
        ensemble.load(source, state, Stopwatch())
        ensemble.recentre(state[0])
        del state
        engine.pipeline.keep_within_bounds()

        originals = dataclasses.replace(source.files, members=source.files.members * members)
        targets = _numbered_copies(source.files, folder.staging / "members", members)
        output = MemberOutput(source, originals, targets, ensemble.scratch)
        statistics = FieldOutput(source.catalog).statistics(ensemble, folder.staging, None)
        write_streams(ensemble, [*output.streams(ensemble, Stored(ensemble, ensemble.values)), *statistics], clock)
        output.conclude(world)
        summary = {
            "command": "perturb",
            "members": members,
            "ranks": world.size,
            "warnings": warnings_so_far(),
            "settings": as_mapping(config),
        }
        world.from_root(lambda: folder.commit(summary))
    return summary
