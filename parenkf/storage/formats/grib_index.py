"""Which messages of a GRIB file make up which variable, and their coordinates in CF's terms."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH
from parenkf.state.conventions.convention import EAST, NORTH
from parenkf.storage.formats.grib_grids import (
    RECTANGLES,
    WITHOUT_POSITIONS,
    angle_of_x,
    needs_angle,
    obstacle,
    positions_of,
)
from parenkf.storage.formats.grib_handle import Handle, decoding
from parenkf.storage.formats.grib_meanings import attributes_of
from parenkf.storage.formats.grib_sections import INDICATOR_BYTES, split_fields, stated_length

MEMBER_DIMENSION = "number"
_PRESSURE = {"standard_name": "air_pressure", "units": "hPa", "positive": "down"}
_LEVELS = {
    "isobaricInhPa": _PRESSURE,
    "heightAboveGround": {"standard_name": "height", "units": "m", "positive": "up"},
    "heightAboveSea": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "depthBelowSea": {"standard_name": "depth", "units": "m", "positive": "down"},
}


def seconds_at(date: int, time: int) -> float:
    """Since 1970, from GRIB's YYYYMMDD and HHMM."""
    moment = np.datetime64(
        f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}T{time // 100:02}:{time % 100:02}"
    )
    return float((moment - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


class Message(NamedTuple):
    """Where one field lies in its file, and what it holds. The messages of a variable agree in `kind`."""

    offset: int  # of the whole message, as is the length
    length: int
    numbers: range  # of all the fields that share that message
    kind: tuple[str, str, str, str]  # the parameter, the type of its levels, that of its step, and its grid
    member: int
    time: float
    level: float


def _level_of(handle: Handle) -> tuple[str, float]:
    """Return the type of a message's level, and its value. Pressures are in hPa."""
    level_type = handle.get("typeOfLevel", "")
    if level_type in ("isobaricInPa", "isobaricInhPa") and handle.get("edition", 0) == 2:
        # The key `level` would cut 962.5 hPa to 962.
        key = "scaleFactorOfFirstFixedSurface"
        scale = 0 if handle.eccodes.codes_is_missing(handle.handle, key) else handle.get(key, 0)
        return "isobaricInhPa", handle.get("scaledValueOfFirstFixedSurface", 0) / 10.0 ** (scale + 2)
    if level_type == "isobaricInPa":
        return "isobaricInhPa", handle.get("level", 0.0) / 100
    if level_type == "generalVerticalLayer":  # ICON's layer n lies between its half levels n and n + 1
        return level_type, min(handle.get("topLevel", 0.0), handle.get("bottomLevel", 0.0))
    if level_type.endswith("Layer"):
        return level_type, (handle.get("topLevel", 0.0) + handle.get("bottomLevel", 0.0)) / 2
    return level_type, handle.get("level", 0.0)


def _message_of(handle: Handle, offset: int, length: int, numbers: range) -> Message:
    name = handle.get("cfVarName", "unknown")
    if name in ("unknown", "~"):
        keys = ("discipline", "parameterCategory", "parameterNumber")
        keys = keys if handle.get("edition", 0) == 2 else ("table2Version", "indicatorOfParameter")  # type: ignore[assignment]
        name = "p" + "_".join(str(handle.get(key, 0)) for key in keys)
    if handle.get("numberOfValues", 0) > handle.get("numberOfDataPoints", 0) > 0:
        raise ValueError("it counts more values than its grid has points")
    level_type, level = _level_of(handle)
    return Message(
        offset=offset,
        length=length,
        numbers=numbers,
        kind=(name, level_type, handle.get("stepType", ""), handle.get("md5GridSection", "")),
        member=handle.get("number", 0),
        time=seconds_at(handle.get("validityDate", 0), handle.get("validityTime", 0)),
        level=level,
    )


def _fields_of(handle: Handle, descriptor: int, first: int) -> list[Message]:
    """Return the fields of a message that the library has just read from a file. It shows only the first."""
    eccodes = handle.eccodes
    offset = handle.get("offset", 0)
    length = eccodes.codes_get_message_size(handle.handle)
    contents = []
    if handle.get("edition", 0) == 2:
        length = stated_length(os.pread(descriptor, INDICATOR_BYTES, offset))
        contents = split_fields(os.pread(descriptor, length, offset))
    if len(contents) < 2:
        return [_message_of(handle, offset, length, range(first, first + 1))]
    fields = []
    for content in contents:
        with Handle(eccodes, eccodes.codes_new_from_message(content)) as field:
            fields.append(_message_of(field, offset, length, range(first, first + len(contents))))
    return fields


def _scan(path: Path) -> list[Message]:
    messages: list[Message] = []
    with open(path, "rb") as file:
        while True:
            with decoding(path, len(messages)) as eccodes:
                found = eccodes.codes_grib_new_from_file(file)
                if found is not None:
                    with Handle(eccodes, found) as handle:
                        fields = _fields_of(handle, file.fileno(), len(messages))
                # The library passes over a message whose start is lost, as it does over padding and bulletins' headers.
                end = messages[-1].offset + messages[-1].length if messages else 0
                gap = (path.stat().st_size if found is None else fields[0].offset) - end
                if gap and os.pread(file.fileno(), min(gap, 4096), end + max(gap - 4096, 0)).rstrip(b"\0").endswith(
                    b"7777"
                ):
                    raise ValueError("it does not begin with GRIB")
                if found is None:
                    if not messages:
                        raise ValueError("it has no end")
                    return messages
            messages += fields


class GribVariable(NamedTuple):
    """A variable. `messages` has the number of one for each index along all but the grid's dimensions."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    messages: Indices
    problem: str = ""  # why it cannot be used


class _Grid(NamedTuple):
    sizes: dict[str, int]
    coordinates: list[str]
    problem: str = ""


class GribIndex:
    """`fields` and `coordinates` are a file's variables, by name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.messages = _scan(path)
        self.fields: dict[str, GribVariable] = {}
        self.coordinates: dict[str, Variable] = {}
        self._names: dict[str, dict[object, str]] = {}
        self._grids: dict[str, _Grid] = {}
        self._members = sorted({message.member for message in self.messages})
        by_kind: dict[tuple[str, ...], list[int]] = {}
        for number, message in enumerate(self.messages):
            by_kind.setdefault(message.kind, []).append(number)
        # Names follow from the kinds, and not from their order, which may differ between members.
        for _, kinds in itertools.groupby(sorted(by_kind), lambda kind: kind[0]):
            namesakes = list(kinds)
            differing = [k for k in (1, 2, 3) if len({kind[k] for kind in namesakes}) > 1]
            for kind in namesakes:
                name = "_".join([kind[0], *(kind[k][:6] if k == 3 else kind[k] for k in differing)])
                latest = max(by_kind[kind], key=lambda number: self.messages[number].time)
                with self.opened(latest) as handle:
                    self.fields[name] = self._field(name, by_kind[kind], handle)

    def content(self, number: int) -> bytes:
        """Return the bytes of one field, as a message of its own."""
        message = self.messages[number]
        with open(self.path, "rb") as file:
            file.seek(message.offset)
            content = file.read(message.length)
        return content if len(message.numbers) == 1 else split_fields(content)[message.numbers.index(number)]

    @contextlib.contextmanager
    def opened(self, number: int, content: bytes | None = None) -> Iterator[Handle]:
        """A message in the library; or its new `content`."""
        with (
            decoding(self.path, number) as eccodes,
            Handle(eccodes, eccodes.codes_new_from_message(content or self.content(number))) as handle,
        ):
            yield handle

    def _name_for(self, name: str, key: object) -> str:
        """The first set of levels, say, has the plain name, and the next ones a number."""
        known = self._names.setdefault(name, {})
        return known.setdefault(key, f"{name}_{len(known) + 1}" if known else name)

    def _axis(self, name: str, values: Sequence[float], **attrs: Any) -> str:
        """Add a coordinate, which is a scalar if it has one value. Returns its name."""
        name = self._name_for(name, tuple(values))
        dims, labels = ((name,), values) if len(values) > 1 else ((), values[0])
        self.coordinates[name] = Variable.of(name, dims, np.array(labels, float), **attrs)
        return name

    def _positions(self, number: int) -> tuple[Floats, Floats]:
        with self.opened(number) as handle:
            return positions_of(handle)

    def _grid(self, number: int, handle: Handle) -> _Grid:
        form, key = handle.get("gridType", ""), self.messages[number].kind[3]
        count = handle.get("numberOfDataPoints", 0) or handle.get("numberOfValues", 0)
        lon, lat, x, y, points = (self._name_for(name, key) for name in ("longitude", "latitude", "x", "y", "values"))
        by_column = handle.get("jPointsAreConsecutive", 0)
        if obstacle(handle) or form == WITHOUT_POSITIONS:
            return _Grid({points: count}, [], obstacle(handle))
        columns, rows = handle.get("Ni", 0), handle.get("Nj", 0)
        sizes = {points: count} if columns * rows != count else {y: rows, x: columns}
        if form in RECTANGLES:
            sizes = {lon: columns, lat: rows} if by_column else {lat: rows, lon: columns}
        positions = functools.cache(functools.partial(self._positions, number))
        for k, (name, units) in enumerate(((lon, EAST), (lat, NORTH))):
            dims = (name,) if name in sizes else tuple(sizes)
            side = tuple(slice(None) if dim in dims else 0 for dim in sizes)

            def load(k: int = k, side: tuple[Any, ...] = side) -> Array:
                return positions()[k].reshape(list(sizes.values()))[side]

            self.coordinates[name] = Variable(name, dims, tuple(sizes[dim] for dim in dims), {"units": units}, load)
        if needs_angle(handle):
            self._add_angle(number, sizes, coordinates=f"{lat} {lon}")
        return _Grid(sizes, [] if form in RECTANGLES else [lat, lon])

    def _add_angle(self, number: int, sizes: dict[str, int], coordinates: str) -> None:
        """Add the cosine and the sine by which winds along the grid are turned."""
        shape = tuple(sizes.values())

        def load(function: Callable[[Floats], Floats]) -> Floats:
            with self.opened(number) as handle:
                return function(angle_of_x(handle)).reshape(shape)

        for meaning, function in (("cosine_of_grid_angle", np.cos), ("sine_of_grid_angle", np.sin)):
            name = self._name_for(meaning, self.messages[number].kind[3])
            attrs = {"standard_name": meaning, "units": "1", "coordinates": coordinates}
            self.coordinates[name] = Variable(name, tuple(sizes), shape, attrs, functools.partial(load, function))

    def _levels(self, level_type: str, levels: list[float], handle: Handle) -> str | None:
        if len(levels) == 1 and level_type not in _LEVELS:
            return None
        name = self._axis(level_type, levels, **_LEVELS.get(level_type, {"axis": "Z"}))
        # Model levels lie midway between the half levels, whose coefficients the message has.
        half = handle.array("pv").reshape(2, -1) if level_type == "hybrid" and handle.get("NV", 0) else np.empty((2, 0))
        if levels[0] >= 1 and levels[-1] < half.shape[1]:
            below = np.array(levels, int)
            for term, coefficients, units in zip(
                ("ap", "b"), (half[:, below - 1] + half[:, below]) / 2, ("Pa", "1"), strict=True
            ):
                self.coordinates[f"{name}_{term}"] = Variable.of(f"{name}_{term}", (name,), coefficients, units=units)
            self.coordinates[name] = self.coordinates[name].declaring(
                standard_name="atmosphere_hybrid_sigma_pressure_coordinate",
                formula_terms=f"ap: {name}_ap b: {name}_b ps: sp",
                positive="down",
            )
        return name

    def _field(self, name: str, numbers: list[int], handle: Handle) -> GribVariable:
        chosen = [self.messages[number] for number in numbers]
        _, level_type, _, grid_key = chosen[0].kind
        if grid_key not in self._grids:
            self._grids[grid_key] = self._grid(numbers[0], handle)
        grid = self._grids[grid_key]
        members, times, levels = (sorted(set(column)) for column in list(zip(*chosen, strict=True))[-3:])
        members = self._members if len(members) > 1 else members
        axes = {
            self._axis(MEMBER_DIMENSION, members, standard_name="realization") if len(members) > 1 else None: members,
            self._axis("time", times, units=EPOCH, standard_name="time"): times,
            self._levels(level_type, levels, handle) or "": levels,
        }
        table = np.full([len(members), len(times), len(levels)], -1)
        places = [{value: k for k, value in enumerate(values)} for values in (members, times, levels)]
        problem = ""
        for number, message in zip(numbers, chosen, strict=True):
            place = tuple(known[value] for known, value in zip(places, message[-3:], strict=True))
            if table[place] >= 0:
                problem = (
                    f"has the same member, time and level in the messages {table[place] + 1} and {number + 1}; "
                    "if those are members without numbers, give each a file"
                )
            table[place] = number
        for member, time, level in np.argwhere(table < 0)[:1]:
            when = np.datetime64(int(times[time]), "s")
            problem = f"has no message for member {members[member]} at {when} and level {levels[level]:g}"
        sizes = {dim: len(values) for dim, values in axes.items() if dim and len(values) > 1}
        scalars = [dim for dim in axes if dim and dim not in sizes]
        problem = grid.problem or problem
        attrs = attributes_of(handle, has_levels=len(levels) > 1 or level_type in _LEVELS)
        return GribVariable(
            dims=(*sizes, *grid.sizes),
            shape=(*sizes.values(), *grid.sizes.values()),
            attrs=attrs | {"coordinates": " ".join([*scalars, *grid.coordinates])},
            messages=table.reshape(list(sizes.values())),
            problem=problem and f"{name} in the GRIB file {self.path} {problem}",
        )


@functools.lru_cache(maxsize=8)
def _index_of(path: Path, version: tuple[int, ...]) -> GribIndex:
    return GribIndex(path)


def index_of(path: Path) -> GribIndex:
    """Return a file's index. It is remembered until the file changes, since a run opens each file several times."""
    status = path.stat()
    return _index_of(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def forget_indexes() -> None:
    """After a file has been written, which its times may be too coarse to show."""
    _index_of.cache_clear()
