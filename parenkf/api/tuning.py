"""`parenkf.tune`: better settings for an analysis of data in memory."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parenkf.api.analysis import Result, going_on_from
from parenkf.api.arguments import Arguments
from parenkf.api.progress import progress_bar
from parenkf.api.types import Coords, Matrix, Operators, Records, States, Tables
from parenkf.config.tables import Config
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import warnings_so_far
from parenkf.parallel.launch import guarded
from parenkf.parallel.world import World
from parenkf.workflows import tune as workflow
from parenkf.workflows.tuning.case import Opened
from parenkf.workflows.tuning.evidence import evidence

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class TunedSettings(dict[str, dict[str, Any]]):
    """The tables of a config, which `analyze` takes as its `settings`."""

    evidence: str  # the errors at hidden places before and after, and how much each setting matters
    warnings: list[str]


def tune(
    ensemble: States,
    observations: Records | None,
    *,
    coords: Coords | None = None,
    member_dimension: str | None = None,
    method: str | None = None,
    cutoff_km: float | None = None,
    cutoff: float | None = None,
    settings: Tables | None = None,
    operators: Operators | None = None,
    precomputed: ArrayLike | None = None,
    correlations: Matrix | None = None,
    previous: Result | None = None,
    static: States | None = None,
    recentre: States | None = None,
    comm: "Intracomm | None" = None,
) -> TunedSettings:
    """Find better settings by hiding places in turn, as `parenkf tune` does. docs/tuning.md has the method.

    The arguments are those of `analyze`. The result holds all the settings that were given, with the better values.
    """
    given = coords, member_dimension, method, cutoff_km, cutoff, settings, operators
    arguments = Arguments(ensemble, observations, *given, precomputed, correlations, static, recentre)
    with guarded(comm) as world, progress_bar(world.is_root) as progress:
        config, held = arguments.take_in(world)

        def open_inputs(world: World, config: Config) -> Opened:
            inputs = arguments.open(world, config, held)
            return Opened(inputs.source, None, inputs.observed, inputs.others | going_on_from(previous, inputs))

        tuned = workflow.tune(world, [config], progress, (0.5, 2.0), open_inputs)
        stop_if_strict(world, config.output)
        found = TunedSettings({section: dict(table) for section, table in (settings or {}).items()})
        found.evidence, found.warnings = evidence(tuned, config, 1), warnings_so_far()
    shortcuts = {
        f"{section}.{key}": value for section, table in arguments.shortcuts.items() for key, value in table.items()
    }
    for dotted, value in {**shortcuts, **tuned.changes}.items():
        section, key = dotted.split(".")
        if value is not None:
            found.setdefault(section, {})[key] = value
        elif dotted in tuned.changes:
            found.get(section, {}).pop(key, None)
    return found
