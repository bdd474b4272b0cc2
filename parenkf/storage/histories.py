"""What a model writes on its way through a forecast, as a source of the values that H reads.

A history may have other names for the variables, lower precision, and any number of records in any number of files.
"""

import contextlib
import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.state import units
from parenkf.state.catalog import TILE, Catalog, Variable
from parenkf.state.clock import STANDARD, Times, seconds_of, seconds_per_unit
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import understood
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.state.valid_times import is_time, moment_of, time_coordinates, times_in
from parenkf.storage.formats.protocol import OpenFile
from parenkf.storage.formats.registry import format_of
from parenkf.storage.member_reader import FirstMember, MemberReader
from parenkf.storage.members import MemberFiles, joined_catalog
from parenkf.storage.sources import mask_missing
from parenkf.storage.tiles import by_tile, group_tiles


class RecordTimes(NamedTuple):
    """What a file says of the times of a variable's records. Each form is NaN where it is not to be had."""

    dates: Floats  # in seconds since 1970
    seconds: Floats  # on the model's own clock, or since the origin of the dates
    numbers: Floats  # in no stated unit
    calendar: str = STANDARD

    @property
    def since_year_one(self) -> Floats:
        """Return the dates as FMS counts them in a restart: in seconds from the start of the calendar."""
        return self.dates - seconds_of(datetime.date.min, self.calendar)


class Record(NamedTuple):
    """One variable at one time."""

    time: float
    paths: tuple[Path, ...]  # one file, or its tiles
    name: str
    along: tuple[str, int] | None  # the dimension of the file's records, and this one's place
    units: str  # if they are not those of the members


History = Mapping[str, Sequence[Record]]  # by variable of the members


class Wanted(NamedTuple):
    """What is to be found in a history."""

    schema: Schema
    meanings: Mapping[str, str]  # the standard names of the members' variables, and of others that their model writes
    coordinates: Mapping[str, tuple[tuple[str, ...], Floats]]

    @staticmethod
    def of(first: FirstMember, catalog: Catalog) -> "Wanted":
        """Describe the members that have this catalog."""
        return Wanted(first.schema, _meanings(*understood(catalog)), first.coordinates)


def _meanings(catalog: Catalog, convention: Convention) -> dict[str, str]:
    stated = {name: variable.text("standard_name") for name, variable in catalog.items()}
    known = {meaning.variables[0]: meaning.name for meaning in convention.all_meanings() if len(meaning.variables) == 1}
    return {name: meaning for name, meaning in stated.items() if meaning} | known


def _record_dimension(variable: Variable, catalog: Catalog) -> str | None:
    return next((dim for dim in variable.dims if is_time(dim, catalog)), None)


def _long_shape(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def _shape_at_one_time(variable: Variable, catalog: Catalog) -> list[int]:
    along = _record_dimension(variable, catalog)
    return _long_shape([size for dim, size in zip(variable.dims, variable.shape, strict=True) if dim != along])


def _observed_shape(field: Field) -> list[int]:
    """Return a variable's shape without its time levels, which no history has."""
    return _long_shape([size for axis, size in enumerate(field.shape) if axis not in _time_level_axes(field)])


def _time_level_axes(field: Field) -> tuple[int, ...]:
    return field.axes[:1] if field.time_levels > 1 else ()


def _counterpart(field: Field, wanted: Wanted, catalog: Catalog, meanings: Mapping[str, str]) -> Variable | None:
    """Return the variable of a history that has the same name, in any case, or else the same meaning and shape."""
    named = catalog.get(field.name) or next(
        (v for name, v in catalog.items() if name.lower() == field.name.lower()), None
    )
    is_alike = named is not None and _shape_at_one_time(named, catalog) == _observed_shape(field)
    if named and not is_alike and named.name == field.name:
        raise InputError(
            f"{named.name} in {named.file.path} has the shape {_shape_at_one_time(named, catalog)} at each time, "
            f"but in the members {_observed_shape(field)}; a history must be on the model's own grid"
        )
    namesakes = (catalog[name] for name, meaning in meanings.items() if meaning == wanted.meanings.get(field.name))
    fitting = (variable for variable in namesakes if _shape_at_one_time(variable, catalog) == _observed_shape(field))
    return named if is_alike else next(fitting, None)


def _times_of(variable: Variable, catalog: Catalog) -> RecordTimes:
    dim = _record_dimension(variable, catalog)
    unknown = np.full(variable.size_of(dim) if dim else 1, np.nan)
    axes = [axis for axis in time_coordinates(catalog, variable, [dim]) if dim in axis.dims] if dim else []
    axis = axes[0] if axes else catalog.get(dim or "")
    if axis is None or axis.values.size != unknown.size:
        moment = moment_of(catalog, variable.name) if unknown.size == 1 else None
        when = unknown if moment is None else np.array([moment.seconds])
        return RecordTimes(when, unknown, unknown) if moment and moment.dated else RecordTimes(unknown, when, unknown)
    times: Times = times_in(axis)
    values = axis.values.astype(float).ravel()
    seconds = values * seconds_per_unit(axis.text("units"), axis.text("calendar"))
    numbers = values if np.isnan(seconds).all() else unknown
    return RecordTimes(times.values if times.calendar else unknown, seconds, numbers, times.calendar or STANDARD)


def _check_coordinates(catalog: Catalog, wanted: Wanted) -> None:
    """Refuse a history on other levels or places, where it names them as the members do. It may have fewer digits."""
    for name, (_, first) in wanted.coordinates.items():
        if name in catalog and _long_shape(catalog[name].shape) == _long_shape(first.shape):
            apart = np.abs(catalog[name].values.ravel() - first.ravel())
            if (apart > 1e-5 * np.nanmax(np.abs(first))).any():
                raise InputError(f"{catalog[name].file.path} is on another grid: its {name} differs from the members'")


def _units_to_convert(variable: Variable, field: Field) -> str:
    theirs = variable.text("units")
    is_convertible = theirs != field.units and units.convertible(theirs, field.units)
    return theirs if is_convertible and units.convert([0, 1], theirs, field.units).tolist() != [0, 1] else ""


def read_history(paths: Sequence[Path], wanted: Wanted, clock: Callable[[RecordTimes, Path], Floats]) -> History:
    """Find the records of the members' variables in some files. `clock` gives their times as the caller counts them."""
    found: dict[str, list[Record]] = {}
    for tiles in group_tiles(paths):
        stored = joined_catalog(tiles)
        catalog, convention = understood(stored)
        every = {**wanted.meanings, **_meanings(catalog, convention)}
        meanings = {name: meaning for name, meaning in every.items() if name in stored}
        _check_coordinates(stored, wanted)
        for field in (field for field in wanted.schema.by_name.values() if field.stored):
            variable = _counterpart(field, wanted, catalog, meanings)
            if variable is None or variable.name not in stored:
                continue
            dim = _record_dimension(variable, catalog)
            is_fixed = dim is None and field not in wanted.schema.fields  # as the depth of the sea is
            if not (is_fixed or 0 in variable.shape):
                times = clock(_times_of(variable, catalog), tiles[0]).tolist()
                unit = _units_to_convert(variable, field)
                records = (
                    Record(t, tiles, variable.name, (dim, k) if dim else None, unit) for k, t in enumerate(times)
                )
                found.setdefault(field.name, []).extend(record for record in records if not np.isnan(record.time))
    if not any(found.values()):
        raise InputError(f"the history {listing(paths, 3)} has no record of {listing(wanted.schema.names, 5)}")
    return {name: sorted(records, key=lambda record: record.time) for name, records in found.items() if records}


def nearest_record(records: Sequence[Record], time: float) -> Record:
    """Return the record that is nearest to a time; of two, the later."""
    return min(reversed(records), key=lambda record: round(abs(record.time - time), 6))


class StateHistory(NamedTuple):
    """All that H needs of one state. What its `history` lacks is read from the `restart` that ends its forecast."""

    history: History
    restart: MemberFiles  # of that one state
    parameters: Mapping[str, float] = {}


class HistoryReader:
    """The states at one `time`, to be read slab by slab. A state that has no history is NaN."""

    def __init__(self, states: Mapping[int, StateHistory], first: FirstMember, time: float) -> None:
        self._states = states
        self._first = first
        self._time = time
        self._open: dict[Path, OpenFile] = {}

    def _file(self, path: Path) -> OpenFile:
        if path not in self._open:
            self.close()
            self._open[path] = format_of(path).open(path)
        return self._open[path]

    def _parts(self, record: Record, slab: Slab, out: Floats) -> Iterator[tuple[Path, list[slice], Floats]]:
        """Yield each file with its sides of the slab along the long dimensions, and its part of the values."""
        field = slab.field
        skipped = _time_level_axes(field)
        is_tiled = field.dims[:1] == (TILE,) and len(record.paths) > 1
        for number, box, part in by_tile(slab.stored_box, slab.as_stored(out), len(record.paths) if is_tiled else 1):
            axes = range(is_tiled, len(field.shape))
            sides = [
                side for axis, side in zip(axes, box, strict=True) if field.shape[axis] > 1 and axis not in skipped
            ]
            yield record.paths[number], sides, np.moveaxis(part, skipped[0] - is_tiled, 0) if skipped else part[None]

    def _read_record(self, record: Record, slab: Slab, out: Floats) -> None:
        for path, sides, time_levels in self._parts(record, slab, out):
            file = self._file(path)
            layout = file.layout(record.name)
            places = dict([record.along] if record.along else [])
            given = iter(sides)
            sizes = zip(layout.dims, layout.shape, strict=True)
            index = tuple(places.get(dim, 0) if dim in places or size == 1 else next(given) for dim, size in sizes)
            values: Floats = np.empty([side.stop - side.start for side in sides])
            file.read(record.name, index or (...,), values)
            values = units.convert(values, record.units, slab.field.units) if record.units else values
            time_levels[...] = values.reshape(time_levels.shape[1:])

    def _read_restart(self, state: StateHistory, slab: Slab, out: Floats) -> None:
        if slab.field in self._first.schema.fields:
            warn(
                f"the history has no {slab.field.name}, so H takes that from the end of the forecast; "
                "have the model write it"
            )
        with contextlib.closing(MemberReader(state.restart, self._first)) as reader:
            reader.read(MemberSlab(range(1), slab), out[None])

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""
        slab = member_slab.slab
        name = slab.field.name
        for number, values in zip(member_slab.states, out, strict=True):
            state = self._states.get(number)
            if state is None or not slab.field.stored:
                values[...] = state.parameters.get(name, np.nan) if state else np.nan
            elif name in state.history:
                self._read_record(nearest_record(state.history[name], self._time), slab, values)
            else:
                self._read_restart(state, slab, values)
        mask_missing(slab, out)

    def close(self) -> None:
        """Close the file that was read last."""
        while self._open:
            self._open.popitem()[1].close()
