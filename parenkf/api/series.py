"""`parenkf.analyze_series`: many analyses of one prior in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic

import cftime
import numpy as np
from numpy.typing import ArrayLike

from parenkf.api.arguments import Arguments
from parenkf.api.frames import as_given, frame_of
from parenkf.api.progress import progress_bar
from parenkf.api.types import Coords, Form, Operators, Records, States, Tables
from parenkf.config.loading import as_mapping
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.engine import Engine
from parenkf.errors import InputError, counted, suggestion
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.parallel.launch import guarded
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH, STANDARD
from parenkf.storage.containers import UsersArrays
from parenkf.storage.labels import is_labelled
from parenkf.storage.parts import Parts
from parenkf.workflows.analyze_in_memory import blank_states, copy_of_members, hand_back, observation_columns
from parenkf.workflows.compiling_ahead import compiling_ahead
from parenkf.workflows.preflight.members import one_analysis, series_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm
    from pandas import DataFrame
    from xarray import DataArray


@dataclass(frozen=True, repr=False)
class Series(Generic[Form]):
    """The result of `analyze_series`. The analyses lie along the first axis of its arrays."""

    labels: Array  # of the analyses, rising
    mean: Form
    spread: Form
    indices: Mapping[str, "DataArray | Floats"]  # (analyses, members, ...)
    observations: dict[str, Array]  # columns in input order
    summary: dict[str, Any]
    _given: Any = field(default=None, compare=False)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<parenkf.Series: {summary['analyses']:,} analyses by {summary['settings']['series']['by']}, "
            f"of {summary['members']} members; observations: {counted(summary['counts'])}>"
        )

    def to_dataframe(self) -> "DataFrame":
        """Return the observations with the caller's index and columns, and with what became of each."""
        return frame_of(self.observations, self._given)

    def plot(self, index: str | None = None) -> "Figure":
        """Draw an `index` with the band of its members. Without a name, it is the first."""
        from parenkf.diagnostics.band_plot import index_figure

        index = index or next(iter(self.indices), "")
        if index not in self.indices:
            raise InputError(f"the series has no index {index!r}; {suggestion(index, self.indices)}")
        members = np.asarray(self.indices[index])
        if members.ndim != 2:
            raise InputError(f"the index {index!r} has several numbers for each member, so it cannot be drawn")
        return index_figure(index, self.summary["settings"]["series"]["by"], self.labels, members)


class _InMemory:
    """The `Results` of a series: this rank's part of each mean and spread, and the indices."""

    def __init__(
        self, engine: Engine, source: Parts, held: UsersArrays, count: int, functions: Mapping[str, Callable[..., Any]]
    ) -> None:
        self._engine = engine
        self._source = source
        self._held = held
        self._functions = functions
        self._members = copy_of_members(source) if functions else {}
        self._first = 0
        self.mean, self.spread = blank_states(source, count), blank_states(source, count)
        self.indices: dict[str, dict[int, Any]] = {name: {} for name in functions}

    def _hand_back(self, states: Floats, arrays: Mapping[str, Floats], number: int) -> None:
        places = slice(number, number + len(states))
        hand_back(self._engine, states, self._source.holding({name: states[places] for name, states in arrays.items()}))

    def _note_indices(self, number: int) -> None:
        if not self._functions:
            return
        shifts = {name: np.nan_to_num(means[number] - means[self._first]) for name, means in self.mean.items()}
        members = self._held.rebuild({name: members + shifts[name] for name, members in self._members.items()})
        member = self._held.axes.member
        for name, function in self._functions.items():
            index: Any = function(members)
            index = index.transpose(member, ...) if is_labelled(index) and member in index.dims else index
            if np.shape(index)[:1] != (len(self._source),) or (is_labelled(index) and index.dims[0] != member):
                raise InputError(f"the index {name!r} must keep the members' axis, but has the shape {np.shape(index)}")
            self.indices[name][number] = index.copy() if is_labelled(index) else np.array(index)

    def take_first(self, number: int, mean: Floats, spread: Floats) -> None:
        self._first = number
        self._hand_back(mean, self.mean, number)
        self._hand_back(spread, self.spread, number)
        if self._functions:
            self._hand_back(self._engine.ensemble.values, self._members, 0)
        self._note_indices(number)

    def take_further(self, numbers: Indices, means: Floats, spread: Floats) -> None:
        runs = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers) != 1) + 1)
        for run in runs:
            self._hand_back(means[run[0] : run[-1] + 1], self.mean, numbers[run[0]])
        for values in self.spread.values():
            values[numbers] = values[self._first]
        for number in numbers.tolist():
            self._note_indices(number)


def _labels_of(axis: Variable) -> Array:
    if axis.text("units") != EPOCH:
        return axis.values
    if axis.text("calendar") == STANDARD:
        return np.rint(1000 * axis.values).astype(np.int64).astype("datetime64[ms]")
    return np.asarray(cftime.num2date(axis.values, EPOCH, axis.text("calendar")))


def _holds_dates(observations: Any, by: str) -> bool:
    return hasattr(observations, "keys") and by in observations and np.asarray(observations[by]).dtype.kind == "M"


def _stacked(by_number: Mapping[int, Any], by: str, labels: Array, held: UsersArrays) -> Any:
    """Join one index of all analyses. It is labelled if the prior is."""
    values = np.array([np.asarray(by_number[number]) for number in range(len(labels))])
    if held.axes.member is None:
        return values
    import xarray

    first = by_number[0]
    if not is_labelled(first):
        first = xarray.DataArray(first, dims=[held.axes.member, *(f"dim_{k}" for k in range(1, first.ndim))])
    return first.drop_vars(by, errors="ignore").expand_dims({by: labels}).copy(data=values)


def analyze_series(
    ensemble: Form,
    observations: Records | None,
    *,
    by: str,
    indices: Mapping[str, Callable[[Form], ArrayLike]] | None = None,
    coords: Coords | None = None,
    member_dimension: str | None = None,
    method: str | None = None,
    cutoff_km: float | None = None,
    cutoff: float | None = None,
    settings: Tables | None = None,
    operators: Operators | None = None,
    precomputed: ArrayLike | None = None,
    static: States | None = None,
    progress: bool = True,
    comm: "Intracomm | None" = None,
) -> Series[Form]:
    """Make an analysis of one prior for each group of the observations. docs/series.md has the details.

    by: a further column of the observations; or "year", "month", "day" or "hour" of their times; or "time".
    indices: by name, a function that is given the analysed members in the form of `ensemble`, and keeps their axis.
    progress: whether a long call shows a bar.

    The other arguments are those of `analyze`, and each analysis is what `analyze` would give, to round-off.
    """
    given = coords, member_dimension, method, cutoff_km, cutoff, settings, operators
    arguments = Arguments(ensemble, observations, *given, precomputed, static=static, by=by)
    with guarded(comm) as world:
        config, held = arguments.take_in(world)
        if not config.series.by:
            raise InputError("`by` must name a column of the observations, or a part of their times")
        if indices and world.size > 1:
            raise InputError("`indices` need whole members, so they cannot be used with a `comm` of several ranks")
        with compiling_ahead(world, [config]), progress_bar(progress and world.is_root) as show:
            source, scheme, observed, others = arguments.open(world, config, held)
            problem = one_analysis(world, config, source, observed, **others)
            series, axis = series_of(world, scheme, problem, source, by, Stopwatch())
            labels = _labels_of(axis)
            if world.from_root(lambda: _holds_dates(observations, by)) and labels.dtype.kind == "U":
                labels = np.array(labels.tolist(), "datetime64")  # further columns are kept as text
            results = _InMemory(series.engine, source, held, len(labels), indices or {})
            series.run(results, show)
            screened = observed.screened._replace(status=series.status)
            columns = observation_columns(world, source.schema, screened, series.statistics, config)
            summary = series.summary() | {"settings": as_mapping(config)}
    mean, spread = (held.in_form(arrays, {by: labels}) for arrays in (results.mean, results.spread))
    found = {name: _stacked(by_number, by, labels, held) for name, by_number in results.indices.items()}
    return Series(labels, mean, spread, found, columns, summary, as_given(observations))
