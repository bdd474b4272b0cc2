"""`parenkf.analyze`: one analysis of data in memory."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from numpy.typing import ArrayLike

from parenkf.api.arguments import Arguments, Inputs
from parenkf.api.frames import as_given, frame_of
from parenkf.api.types import Coords, Form, Matrix, Operators, Records, States, Tables
from parenkf.config.loading import as_mapping
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.engine import Engine
from parenkf.errors import InputError, counted
from parenkf.numerics.arrays import Array, Floats
from parenkf.parallel.launch import guarded
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.workflows.analyze_in_memory import Posterior, analyze_parts, earlier_inflation, observation_columns
from parenkf.workflows.compiling_ahead import compiling_ahead
from parenkf.workflows.preflight.members import one_analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm
    from pandas import DataFrame


class _Origin(NamedTuple):
    """The data from which a `Result` makes its statistics, its table and its picture."""

    schema: Schema
    posterior: Posterior
    statistics: dict[str, Any]  # in the form of the ensemble
    observations: Any


@dataclass(frozen=True, repr=False)
class Result(Generic[Form]):
    """The result of `analyze`."""

    ensemble: Form  # the posterior, in the form and with the part that was passed
    observations: dict[str, Array]  # columns in input order
    summary: dict[str, Any]
    inflation: dict[str, Floats] | None = None  # with adaptive inflation: the variance factors for the next analysis
    inflation_sd: dict[str, Floats] | None = None
    _origin: _Origin | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<parenkf.Result: {summary['members']} members of {summary['state_size']:,} values, "
            f"by {summary['settings']['filter']['method']}; observations: {counted(summary['counts']) or 'none'}>"
        )

    @property
    def _made(self) -> _Origin:
        if self._origin is None:
            raise InputError("only a result of `analyze` has statistics, and can be drawn")
        return self._origin

    @property
    def mean(self) -> Form:
        """The posterior's mean, in the form of the ensemble without its members."""
        return self._made.statistics["mean"]

    @property
    def spread(self) -> Form:
        """The posterior's standard deviation, with N - 1 below the line."""
        return self._made.statistics["spread"]

    @property
    def increment(self) -> Form:
        """The posterior's mean less the prior's."""
        return self._made.statistics["increment"]

    def to_dataframe(self) -> "DataFrame":
        """Return the observations with the caller's index and columns, and with what became of each."""
        return frame_of(self.observations, self._origin and self._origin.observations)

    def plot(self, variable: str | None = None, level: float | None = None) -> "Figure":
        """Draw a `variable`'s mean and spread at the nearest `level`, and its innovations."""
        from parenkf.diagnostics.result_plot import result_figure

        return result_figure(self._made.schema, self._made.posterior.members, self.observations, variable, level)


def going_on_from(previous: Result | None, inputs: Inputs) -> dict[str, Any]:
    """Return the fields of a `Problem` that take up an earlier result's biases and adaptive inflation."""
    others: dict[str, Any] = {"biases": previous.summary.get("biases", {}) if previous else {}}
    if inputs.scheme.inflation.adaptive and previous and previous.inflation and previous.inflation_sd:
        with inputs.source.world.together():
            others["inflation"] = earlier_inflation(inputs.source, previous.inflation, previous.inflation_sd)
    return others


def analyze_in(world: World, arguments: Arguments, previous: Result | None = None) -> Result:
    """Collective: do the work of `analyze`."""
    config, held = arguments.take_in(world)
    if config.series.by:
        raise InputError("[series] is for `analyze_series`, which takes its setting as the argument `by`")
    with compiling_ahead(world, [config]):
        source, scheme, observed, others = inputs = arguments.open(world, config, held)
        problem = one_analysis(world, config, source, observed, **others, **going_on_from(previous, inputs))
        problem = problem._replace(cheap_in_rows=True, held_by_caller=True)
        analysis = Analysis(Engine(world, scheme, problem, Stopwatch()), source)
        posterior = analyze_parts(analysis, source)
        columns = observation_columns(
            world, source.schema, analysis.screened._replace(status=analysis.status), analysis.statistics, config
        )
        summary = analysis.summary() | {"settings": as_mapping(config)}
    statistics = {name: held.in_form(arrays, {}) for name, arrays in posterior.statistics.items()}
    origin = _Origin(source.schema, posterior, statistics, as_given(arguments.observations))
    return Result(held.rebuild(posterior.members), columns, summary, posterior.factor, posterior.factor_sd, origin)


def analyze(
    ensemble: Form,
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
) -> Result[Form]:
    """Make one analysis of data in memory, and leave those data unchanged. docs/python.md has the details.

    ensemble: xarray data, an array (members, [level,] lat, lon), or a mapping of such arrays.
    observations: the columns of a CSV, as a mapping, a DataFrame or a Dataset; or the paths of observation files.
    coords: for arrays, `lon` and `lat`, or `x` and `y`; and any `level` and `time`.
    member_dimension, method, cutoff_km, cutoff: as the settings of those names.
    settings: the other tables of a config.
    operators: by type of observation, a function of a `Sample` that gives H(x).
    precomputed: H(x) as (members, observations), with NaN where the usual operator applies.
    correlations: those of the observations' errors, as a dense or sparse matrix.
    previous: the last `Result`, to go on with its adaptive inflation and its biases.
    static: further states in the form of `ensemble`, for a hybrid.
    recentre: one state that replaces the posterior's mean.
    comm: an mpi4py communicator. Every rank then passes its own part of the state.

    An xarray argument is aligned with the ensemble by its labels and converted by its units, or else refused.

    >>> import numpy as np
    >>> result = analyze(np.array([[-1.0], [0.0], [1.0]]), {"x": 0, "value": 2, "error_sd": 1}, coords={"x": [0]})
    >>> float(result.ensemble.mean().round(12))
    1.0
    """
    given = coords, member_dimension, method, cutoff_km, cutoff, settings, operators
    arguments = Arguments(ensemble, observations, *given, precomputed, correlations, static, recentre)
    with guarded(comm) as world:
        return analyze_in(world, arguments, previous)
