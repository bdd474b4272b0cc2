"""How runs compare with their observations: by type, and against level and time."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices, Mask
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import STATION, Level, Status
from parenkf.observations.writing import UNITS_SEPARATOR
from parenkf.state.clock import date_text
from parenkf.storage.netcdf import read_catalog, reading

_MOST_LEVELS = 40
_LEVEL_BINS = 16
_MOST_TIMES = 100
_TIME_BINS = 24
_COLUMNS = (
    *("lon", "lat", "level", "level_kind", "time", "value", "error_sd", "status"),
    *("prior_mean", "prior_spread", "posterior_mean", "posterior_crps", "rank"),
)
LEVEL_LABELS = {
    Level.NATIVE: "level",
    Level.PRESSURE: "pressure (Pa)",
    Level.HEIGHT: "height or depth (m)",
    Level.NUMBER: "level number",
}


class Compared(NamedTuple):
    """One run's observations of one type, with what became of them."""

    columns: dict[str, Floats]
    units: str
    calendar: str  # empty if times are plain numbers
    members: int
    is_cycled: bool = False  # whether they are of many analyses
    stations: Array | None = None  # as bytes

    @property
    def is_used(self) -> Mask:
        """Assimilated, evaluated or withheld."""
        return is_candidate(self.columns["status"].astype(np.int8)) & np.isfinite(self.innovation)

    @property
    def is_known(self) -> bool:
        """Whether the type matched anything."""
        return bool((self.columns["status"] != Status.UNKNOWN_VARIABLE).any())

    @property
    def innovation(self) -> Floats:
        """The observed values less the prior's mean."""
        return self.columns["value"] - self.columns["prior_mean"]

    def ranks(self) -> Indices:
        """How many observations had 0, 1, ... members below them."""
        ranks = self.columns["rank"][self.is_used]
        return np.bincount(ranks[~np.isnan(ranks)].astype(int), minlength=self.members + 1)


def _stations_in(path: Path) -> Array | None:
    with reading(path) as dataset:
        if STATION not in dataset.variables:
            return None
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        column = dataset[STATION][...]
    if column.dtype.kind == "S":
        return np.ascontiguousarray(column).view(f"S{column.shape[1]}")[:, 0]
    return np.char.mod(b"%.15g", column) if column.ndim == 1 else None


def read_compared(path: Path, members: int, is_cycled: bool = False) -> dict[str, Compared]:
    """By type, from an observations.nc."""
    catalog = read_catalog(path)
    kinds = catalog["variable"]
    names = kinds.text("flag_meanings").split()
    units = dict(enumerate(str(kinds.attrs.get("units_by_type", "")).split(UNITS_SEPARATOR)))
    blank = np.broadcast_to(np.nan, kinds.shape)
    columns = {name: catalog[name].values if name in catalog else blank for name in _COLUMNS}
    stations = _stations_in(path)
    order = np.argsort(kinds.values, kind="stable")
    starts = np.searchsorted(kinds.values[order], np.arange(len(names) + 1))
    return {
        name: Compared(
            {key: values[order[starts[k] : starts[k + 1]]] for key, values in columns.items()},
            units.get(k, ""),
            catalog["time"].text("calendar"),
            members,
            is_cycled,
            None if stations is None else stations[order[starts[k] : starts[k + 1]]],
        )
        for k, name in enumerate(names)
        if starts[k] < starts[k + 1]
    }


def as_series(analyses: Sequence[Mapping[str, Compared]]) -> dict[str, Compared]:
    """Join analyses into one run. Each gets one time: the middle of its observations' times, or else its number."""
    times = [np.concatenate([[np.nan], *(compared.columns["time"] for compared in one.values())]) for one in analyses]
    middles = [np.nan if np.isnan(time).all() else (np.nanmin(time) + np.nanmax(time)) / 2 for time in times]
    are_timed = len({middle for middle in middles if not np.isnan(middle)}) == sum(map(bool, analyses))
    joined = {}
    for kind in dict.fromkeys(kind for one in analyses for kind in one):
        parts = [(k, one[kind]) for k, one in enumerate(analyses) if kind in one]
        columns = {key: np.concatenate([part.columns[key] for _, part in parts]) for key in _COLUMNS}
        columns["time"] = np.concatenate(
            [np.full(len(part.innovation), middles[k] if are_timed else k + 1) for k, part in parts]
        )
        first = parts[0][1]
        stations = [
            np.zeros(len(compared.innovation), "S1") if compared.stations is None else compared.stations
            for _, compared in parts
        ]
        calendar = first.calendar if are_timed else ""
        joined[kind] = first._replace(columns=columns, calendar=calendar, stations=np.concatenate(stations))
    return joined


class Statistics(NamedTuple):
    """Each has a value for each bin."""

    centre: Floats
    offered: Indices
    used: Indices
    bias: Floats  # of the observations less the prior's mean
    rmse: Floats
    expected: Floats  # √(spread² + error²), which the rmse should be near
    posterior_rmse: Floats


class Bins(NamedTuple):
    """The bins of one column, which all the runs that are compared share."""

    label: str
    column: str | None  # None for one bin of all
    edges: Floats
    centres: Floats
    level_kind: Level | None = None

    def statistics(self, compared: Compared) -> Statistics:
        """Return the statistics of one run's observations in these bins."""
        columns = compared.columns
        count = len(self.centres)
        position = columns[self.column] if self.column else np.zeros(len(compared.innovation))
        is_in = np.isfinite(position)
        if self.level_kind is not None:
            is_in &= columns["level_kind"] == self.level_kind
        number = np.searchsorted(self.edges, position, "right")
        is_used = is_in & compared.is_used
        used = np.bincount(number[is_used], minlength=count)

        def mean(values: Floats) -> Floats:
            return np.bincount(number[is_used], values[is_used], count) / np.where(used, used, np.nan)

        return Statistics(
            centre=self.centres,
            offered=np.bincount(number[is_in], minlength=count),
            used=used,
            bias=mean(compared.innovation),
            rmse=np.sqrt(mean(compared.innovation**2)),
            expected=np.sqrt(mean(columns["prior_spread"] ** 2 + columns["error_sd"] ** 2)),
            posterior_rmse=np.sqrt(mean((columns["value"] - columns["posterior_mean"]) ** 2)),
        )


def _edges_and_centres(values: Floats, most_distinct: int, bins: int, by_count: bool) -> tuple[Floats, Floats]:
    """A bin for each distinct value if there are few; else bins of equal counts, or of equal widths."""
    distinct = np.unique(values)
    if len(distinct) <= most_distinct:
        return distinct[1:], distinct
    shares = np.linspace(0, 1, bins + 1)
    edges = np.unique(np.quantile(values, shares) if by_count else distinct[0] + shares * np.ptp(distinct))
    return edges[1:-1], (edges[1:] + edges[:-1]) / 2


def bins_for(runs: Sequence[Compared]) -> list[Bins]:
    """Return one bin of everything, bins for each kind of level, and bins of time.

    A column with a single value gets none.
    """
    columns = {key: np.concatenate([run.columns[key] for run in runs]) for key in ("level", "level_kind", "time")}
    found = []
    for kind, label in LEVEL_LABELS.items():
        levels = columns["level"][(columns["level_kind"] == kind) & np.isfinite(columns["level"])]
        found.append(Bins(label, "level", *_edges_and_centres(levels, _MOST_LEVELS, _LEVEL_BINS, True), kind))
    times = columns["time"][np.isfinite(columns["time"])]
    found.append(Bins("time", "time", *_edges_and_centres(times, _MOST_TIMES, _TIME_BINS, False)))
    return [Bins("all", None, np.empty(0), np.array([np.nan])), *(bins for bins in found if len(bins.centres) > 1)]


def as_text_cell(cell: str) -> str:
    """Return a cell that no spreadsheet takes for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def _rows_of(compared: Compared, all_bins: Sequence[Bins]) -> Iterator[list[object]]:
    for bins in all_bins:
        for centre, offered, used, *measures in zip(*bins.statistics(compared), strict=True):
            is_date = bins.column == "time" and compared.calendar
            at = date_text(centre, compared.calendar) if is_date else f"{centre:.10g}" if bins.column else ""
            yield [bins.label, at, offered, used, *("" if np.isnan(value) else f"{value:.6g}" for value in measures)]
    ranks = compared.ranks()
    for rank, count in enumerate(ranks if ranks.any() else ()):
        yield ["rank", rank, "", count, "", "", "", ""]


def write_table(path: Path, by_type: Mapping[str, Mapping[str, Compared]]) -> None:
    """The figures' numbers. `by_type` holds each type's runs by name."""
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        table = csv.writer(file)
        table.writerow(["run", "type", "units", "against", "at", *Statistics._fields[1:]])
        for kind, runs in by_type.items():
            all_bins = bins_for(list(runs.values()))
            for name, compared in runs.items():
                named = [as_text_cell(cell) for cell in (name, kind, compared.units)]
                table.writerows([*named, *row] for row in _rows_of(compared, all_bins))
