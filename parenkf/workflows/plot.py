"""`parenkf plot`: the figures and the table of one run, of several side by side, or of a series of analyses."""

import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.diagnostics.analysis_plot import analysis_figure, is_a_surface
from parenkf.diagnostics.calibration_plot import correlation_figure, misfit_figure, parameter_figure
from parenkf.diagnostics.depth_plot import fields_with_levels, profile_figure, section_figure
from parenkf.diagnostics.differences import differences_figure, of_observations, of_twins, write_differences
from parenkf.diagnostics.figures import publish
from parenkf.diagnostics.finished_run import FinishedRun
from parenkf.diagnostics.history_plot import compared_histories, history_figure
from parenkf.diagnostics.impact_plot import impact_figure, read_impacts, write_impacts
from parenkf.diagnostics.lead_plot import lead_figure
from parenkf.diagnostics.maps import Map, is_an_ocean
from parenkf.diagnostics.observation_plot import type_figure
from parenkf.diagnostics.observation_statistics import Compared, as_series, read_compared, write_table
from parenkf.diagnostics.scaling_plot import scaling_figure
from parenkf.diagnostics.suspects import often_wrong, write_rules
from parenkf.errors import InputError, suggestion, warn
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.parameter_values import read_parameter_table
from parenkf.storage.ledger import Ledger
from parenkf.storage.netcdf import read_catalog
from parenkf.storage.parameter_table import PARAMETER_TABLE

MOST_TYPES = 24  # that get a figure, unless they are named
MOST_COMPARED = 10


ByType = dict[str, dict[str, Compared]]


class Choices(NamedTuple):
    """What the command's options ask for."""

    series: bool = False
    variables: Sequence[str] = ()
    level: float | None = None
    types: Sequence[str] = ()
    format: str = "png"


def _names_of(folders: Sequence[Path]) -> list[str]:
    """Name each run by as little of its path as tells it from the others."""
    paths = [folder.resolve() for folder in folders]
    if len(set(paths)) < len(paths):
        raise InputError("a run is named twice")
    common = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(common)) for path in paths]


def _published(figure: Any, path: Path, choices: Choices) -> Path:
    """`path` has no suffix yet."""
    return publish(figure, path.with_name(f"{path.name}.{choices.format}"))


def _map_of(run: FinishedRun) -> tuple[Map | None, Floats]:
    """A map for observations, and a field that is NaN on its land."""
    field = next(filter(is_a_surface, run.schema.fields), None)
    land = run.wettest_plane(field) if field else np.empty(0)
    return Map(field.grid, land, coasts=not is_an_ocean(run.schema)) if field else None, land


def _by_type(runs: Sequence[FinishedRun], series: bool) -> ByType:
    """For each type, the commonest first: its observations in each run."""
    read = [
        read_compared(run.folder / "observations.nc", run.summary["members"], run.summary["command"] != "analyze")
        for run in runs
    ]
    names = _names_of([run.folder for run in runs])
    named = {f"{names[0]} to {names[-1]}": as_series(read)} if series else dict(zip(names, read, strict=True))
    by_type: dict[str, dict[str, Compared]] = {}
    for name, types in named.items():
        for kind, compared in types.items():
            by_type.setdefault(kind, {})[name] = compared
    return dict(
        sorted(by_type.items(), key=lambda item: -sum(int(compared.is_used.sum()) for compared in item[1].values()))
    )


def _file_names(kinds: Sequence[str]) -> list[str]:
    """Return a file name for each type. The names differ even on a file system that ignores case."""
    names = [re.sub(r"[^A-Za-z0-9_.-]", "_", kind)[:80] for kind in kinds]
    lower = [name.lower() for name in names]
    return [name if lower.index(name.lower()) == k else f"{name}~{k + 1}" for k, name in enumerate(names)]


def _in_observation_space(
    runs: Sequence[FinishedRun], by_type: ByType, choices: Choices, prefix: str
) -> Iterator[Path]:
    folder = runs[0].folder
    unknown = set(choices.types) - set(by_type)
    if unknown:
        kind = min(unknown)
        raise InputError(f"--type: there are no observations of {kind!r}; {suggestion(kind, by_type)}")
    yield Ledger(folder).publish(folder / f"{prefix}statistics.csv", functools.partial(write_table, by_type=by_type))
    firsts = {kind: next(iter(each.values())) for kind, each in by_type.items()}
    stations = {
        kind: compared.stations is not None and often_wrong(compared.stations, compared.columns)
        for kind, compared in firsts.items()
    }
    if any(stations.values()):
        write = functools.partial(write_rules, stations={kind: names for kind, names in stations.items() if names})
        yield Ledger(folder).publish(folder / f"{prefix}suspect-stations.toml", write)
    known = [kind for kind, each in by_type.items() if any(compared.is_known for compared in each.values())]
    kinds = list(choices.types) or known[:MOST_TYPES]
    if not choices.types and len(known) > MOST_TYPES:
        warn(f"only the {MOST_TYPES} commonest of {len(known)} types are drawn; name others with --type")
    on, land = _map_of(runs[0])
    vertical = next((field.vertical for field in runs[0].schema.fields if field.levels > 1), None)
    for kind, name in zip(kinds, _file_names(kinds), strict=True):
        figure = type_figure(kind, by_type[kind], on, land, vertical)
        yield _published(figure, folder / f"{prefix}observations-{name}", choices)


def _impacts(run: FinishedRun, choices: Choices) -> Iterator[Path]:
    path = run.folder / "observations.nc"
    impacts = read_impacts(path) if run.summary["settings"]["output"].get("impact") and path.exists() else None
    if impacts:
        yield Ledger(run.folder).publish(run.folder / "impact.csv", functools.partial(write_impacts, impacts=impacts))
        yield _published(impact_figure(impacts, *_map_of(run)), run.folder / "impact", choices)


def _calibration(run: FinishedRun, choices: Choices) -> Iterator[Path]:
    folder = run.folder
    is_calibration = run.summary["command"] == "calibrate"
    if is_calibration:
        by_type = read_compared(folder / "observations.nc", run.summary["members"])
        yield _published(misfit_figure(run.summary, by_type), folder / "misfit", choices)
    if run.summary.get("parameters"):
        values = read_parameter_table(folder / PARAMETER_TABLE, "plot", run.summary["settings"]["parameters"])
        figure = parameter_figure(
            values, run.summary["settings"]["parameters"], "iteration" if is_calibration else "cycle"
        )
        yield _published(figure, folder / "parameters", choices)
        if len(values) > 1:
            yield _published(correlation_figure(values), folder / "correlations", choices)


def _of_one(folder: Path, choices: Choices) -> Iterator[Path]:
    if (folder / "history.nc").exists():
        yield _published(history_figure(folder), folder / "history", choices)
    if FinishedRun.is_in(folder):
        run = FinishedRun(folder)
        if maps := analysis_figure(run, choices.variables, choices.level):
            yield _published(maps, folder / "analysis", choices)
        if fields_with_levels(run, choices.variables):
            yield _published(profile_figure({"": run}, choices.variables), folder / "profiles", choices)
        if sections := section_figure(run, choices.variables):
            yield _published(sections, folder / "sections", choices)
        yield from _impacts(run, choices)
        yield from _calibration(run, choices)
    if any(folder.glob("bench-*.json")):
        yield _published(scaling_figure(folder), folder / "scaling", choices)


def _leads(runs: Sequence[FinishedRun], by_type: ByType, choices: Choices, prefix: str) -> Iterator[Path]:
    runs = [run for run in runs if run.summary.get("leads")]
    if runs:
        units = {field.name: field.units for field in runs[0].schema.fields}
        units |= {kind: next(iter(runs_of_kind.values())).units for kind, runs_of_kind in by_type.items()}
        summaries = dict(zip(_names_of([run.folder for run in runs]), (run.summary for run in runs), strict=True))
        yield _published(lead_figure(summaries, units), runs[0].folder / f"{prefix}leads", choices)


def _differences(runs: Sequence[FinishedRun], by_type: ByType, choices: Choices) -> Iterator[Path]:
    """Write and draw the differences of the other runs' scores from those of the first."""
    names = _names_of([run.folder for run in runs])
    rows = list(of_observations(by_type, names[0]))
    if all(run.summary["settings"].get("twin") for run in runs):
        histories = {name: read_catalog(run.folder / "history.nc") for name, run in zip(names, runs, strict=True)}
        tables = [run.summary["settings"][table] for run in runs for table in ("twin", "cycle")]
        rows += of_twins(histories, max(table.get("burn_in", 0) for table in tables))
    if rows:
        path = runs[0].folder / "compared-differences"
        yield Ledger(runs[0].folder).publish(path.with_suffix(".csv"), functools.partial(write_differences, rows=rows))
        yield _published(differences_figure(rows, names[0]), path, choices)


def draw(folders: Sequence[Path], choices: Choices) -> Iterator[Path]:
    """Each file as it is written. What is about several runs goes into the first one's folder."""
    for folder in folders:
        if not (FinishedRun.is_in(folder) or (folder / "history.nc").exists() or any(folder.glob("bench-*.json"))):
            raise InputError(f"{folder} holds no results of analyze, cycle, calibrate or bench")
        if FinishedRun.is_in(folder) and "analyses" in FinishedRun(folder).summary:
            raise InputError(f"{folder} holds a [series], which `plot` does not draw; open its mean.nc with xarray")
    if len(folders) > MOST_COMPARED and not choices.series:
        raise InputError(
            f"at most {MOST_COMPARED} runs can be compared; for analyses that follow each other, add --series"
        )
    for folder in folders[-1:] if choices.series else folders:
        yield from _of_one(folder, choices)
    prefix = "" if len(folders) == 1 else "series-" if choices.series else "compared-"
    cycled = [folder for folder in folders if (folder / "history.nc").exists()]
    if len(cycled) > 1 and not choices.series:
        figure = compared_histories(dict(zip(_names_of(cycled), cycled, strict=True)))
        yield _published(figure, cycled[0] / "compared-history", choices)
    finished = [FinishedRun(folder) for folder in folders if FinishedRun.is_in(folder)]
    observed = [run for run in finished if (run.folder / "observations.nc").exists()]
    by_type = _by_type(observed, choices.series) if observed else {}
    if observed:
        yield from _in_observation_space(observed, by_type, choices, prefix)
    yield from _leads(finished, by_type, choices, prefix)
    if len(finished) > 1 and not choices.series:
        if fields_with_levels(finished[0], choices.variables):
            runs = dict(zip(_names_of([run.folder for run in finished]), finished, strict=True))
            yield _published(profile_figure(runs, choices.variables), finished[0].folder / "compared-profiles", choices)
        yield from _differences(finished, by_type, choices)
