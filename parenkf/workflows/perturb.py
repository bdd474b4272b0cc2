"""`parenkf perturb`: an ensemble from one state file (Evensen, section 4.1)."""

from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.writing import write_out
from parenkf.engine.engine import Engine
from parenkf.errors import warnings_so_far
from parenkf.models.noise import Draws, Noise
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.parallel.world import World
from parenkf.scheme.scheme import build_scheme
from parenkf.storage.member_writer import copies_in
from parenkf.workflows.files.write_results import MemberOutput, statistics_in
from parenkf.workflows.forecasting.start import load_draws
from parenkf.workflows.preflight.output import Writing
from parenkf.workflows.preflight.states import prepare_perturbation


def perturb_file(world: World, config: Config, members: int, clock: Stopwatch, overwrite: bool) -> dict[str, Any]:
    """Collective. The members' mean is the state, but for what the bounds clip; likewise that of any logarithms."""
    with prepare_perturbation(world, config, members, Writing(overwrite)) as (source, problem, folder):
        engine = Engine(
            world, build_scheme(config.for_command("perturb"), source.schema).without_analysis(), problem, clock
        )
        ensemble = engine.ensemble
        state = ensemble.new_states(1, seldom_used=True)
        ensemble.load(source, state, Stopwatch())
        digest = ensemble.digest_of(state[0])

        def generator_of(member: int) -> np.random.Generator:
            return generator_for(Purpose.INITIAL_STATE, config.filter.seed, member=member, digest=digest)

        draws = Draws(Noise(config, source.schema), generator_of, scaled=True)
        load_draws(draws, ensemble, range(members), clock)
        engine.pipeline.centre_on(state)
        engine.pipeline.make_consistent(state)
        del state

        originals = source.files.repeated(members)
        targets = copies_in(folder.staging / "members", originals)
        output = MemberOutput(source, originals, targets, engine)
        statistics = statistics_in(folder.staging, engine, source.catalog)
        write_out(ensemble, [(Stored(ensemble, ensemble.values), output), *statistics], clock)
        summary = {
            "command": "perturb",
            "members": members,
            "ranks": world.size,
            "warnings": warnings_so_far(),
            "settings": as_mapping(config),
        }
        world.from_root(lambda: folder.commit(summary))
    return summary
