"""`parenkf perturb`: an ensemble from one state file (Evensen, section 4.1)."""

import dataclasses
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.schema import MOST_MEMBERS, Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import first_member, plan_domain, usable_elements
from parenkf.engine.ensemble import Ensemble
from parenkf.errors import InputError
from parenkf.kernels.inflation import clip
from parenkf.models.noise import Noise
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.screening import screen
from parenkf.observations.table import concatenate
from parenkf.parallel.world import World
from parenkf.storage.members import Member
from parenkf.workflows.open_inputs import FileSource, output_folder
from parenkf.workflows.write_results import FileSink, write_statistics


def _fill(ensemble: Ensemble, source: FileSource, config: Config, clock: Stopwatch) -> None:
    noise, domain, state = Noise(config.noise, source.schema), ensemble.domain, np.empty((1, ensemble.values.shape[1]))
    domain.transpose.scatter({0: range(1)}, first_member(ensemble.world, source), {0: state})
    for turn in clock.track("perturb", rounds := ensemble.rounds(), len(rounds)):
        mine, whole = ensemble.buffer(turn)
        whole[:] = 0
        for member, vector in zip(mine, whole, strict=True):
            generator = generator_for(Purpose.INITIAL_STATE, config.filter.seed, member=member)
            for item in noise.fields:
                vector[item.span] = config.noise.sd[item.name] * noise.draw(item, generator)
        ensemble.scatter(turn, whole)
    ensemble.recentre(state[0])
    for span in ensemble.spans:
        clip(ensemble.values[:, span.elements], *source.schema.bounds(config.bounds)[:, span.places.kind])
        ensemble.release()


def perturb_file(world: World, config: Config, members: int, clock: Stopwatch, overwrite: bool) -> dict[str, Any]:
    """Collective. The members' mean is the state, but for what [bounds] clip."""
    source = FileSource.open(world, config)
    if len(source) != 1 or source.files.dimension:
        raise InputError(
            f"ensemble.files must name one state to perturb, without a member dimension; it has {len(source)} members"
        )
    if not config.noise.sd or not 2 <= members <= MOST_MEMBERS:
        raise InputError(f"set noise.sd = {{ variable = size }}, and --members from 2 to {MOST_MEMBERS:,}")
    with output_folder(world, config, source.files, overwrite) as folder:
        nothing = screen(world, concatenate([]), source.schema, Config(), members)
        ensemble = Ensemble(
            plan_domain(world, source.schema, usable_elements(world, source), nothing, config), members, config
        )
        _fill(ensemble, source, config, clock)
        sink = FileSink(
            ensemble,
            dataclasses.replace(source.files, members=source.files.members * members),
            folder.staging / "members",
        )
        named = (
            Member(tuple(p.with_stem(f"{p.stem}_{k:03d}") for p in sink.targets.members[0].paths))
            for k in range(1, members + 1)
        )
        sink.targets = dataclasses.replace(sink.targets, members=tuple(named))
        for turn in sink.rounds(ensemble, 0):
            sink.store(turn, ensemble.gather(turn)[1])
        sink.close()
        write_statistics(folder.staging, ensemble, source.catalog, None)
        summary = {"command": "perturb", "members": members, "ranks": world.size, "settings": as_mapping(config)}
        world.from_root(lambda: folder.commit(summary))
    return summary
