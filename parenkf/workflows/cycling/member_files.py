"""A cycling run's members as files, from which a model can start."""

from collections.abc import Sequence
from pathlib import Path

from parenkf.engine.decomposition.ensemble import provider_of
from parenkf.engine.decomposition.writing import write_out
from parenkf.engine.engine import Engine
from parenkf.storage.member_writer import advance_clocks, copies_in
from parenkf.storage.results import FieldFile
from parenkf.workflows.cycling.states import States
from parenkf.workflows.files.write_results import FieldOutput, MemberOutput, ToWrite
from parenkf.workflows.forecasting.experiment import Experiment


def new_file(states: States, cycle: int, state: int, path: Path) -> ToWrite:
    """For a state that has no file to be a copy of."""
    ensemble = states.ensemble
    writer = FieldOutput(
        states.engine, FieldFile(path, [""], {}, ensemble.dtype), states.experiment.catalog_after(cycle)
    )
    return provider_of(ensemble, states.values[state:]), writer


def _copies(experiment: Experiment, engine: Engine, cycle: int, states: range, folder: Path) -> MemberOutput | None:
    if not experiment.source or (experiment.background is not None and not experiment.background_source):
        return None
    sources = (experiment.background_source or experiment.source).files
    targets = copies_in(folder, sources)
    if experiment.config.model.command:
        latest = [experiment.program.latest_files(cycle, state) for state in states] if experiment.program else []
        sources = sources.of_members(engine.world.broadcast(latest))
    return MemberOutput(experiment.source, sources, targets, engine, experiment.written)


def write_members(states: States, cycle: int, folder: Path, others: Sequence[ToWrite] = ()) -> None:
    """Collective: the members as they are after a `cycle`, and any `others` in the same pass."""
    experiment = states.experiment
    ensemble = states.ensemble
    world = experiment.world
    members = range(experiment.members) if experiment.background is None else experiment.moving[:1]
    copies = _copies(experiment, states.engine, cycle, members, folder)
    results: list[ToWrite]
    if copies:
        results = [(provider_of(ensemble, states.values[members.start :]), copies)]
    else:
        paths = (folder / f"mem{k + 1:03d}.nc" for k in range(len(members)))
        results = [new_file(states, cycle, *each) for each in zip(members, paths, strict=True)]
    write_out(ensemble, [*results, *others])
    if copies and cycle and experiment.timeline.in_hours and not experiment.config.model.command:
        with world.together():
            own = copies.targets.paths[world.rank :: world.size]
            advance_clocks(own, experiment.timeline.at(cycle), copies.targets, experiment.written)
