"""`parenkf plot`: the figures and the table of one run, of several side by side, or of a series of analyses."""

import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.diagnostics.analysis_plot import analysis_figure, is_a_surface
from parenkf.diagnostics.figures import publish
from parenkf.diagnostics.finished_run import FinishedRun
from parenkf.diagnostics.history_plot import compared_histories, plot_history
from parenkf.diagnostics.maps import Map
from parenkf.diagnostics.observation_plot import type_figure
from parenkf.diagnostics.observation_statistics import Compared, as_series, read_compared, write_table
from parenkf.diagnostics.scaling_plot import plot_scaling
from parenkf.errors import InputError, suggestion, warn
from parenkf.storage.ledger import Ledger

MOST_TYPES = 24  # that get a figure, unless they are named
MOST_COMPARED = 10


class Choices(NamedTuple):
    """What the command's options ask for."""

    series: bool = False
    variables: Sequence[str] = ()
    level: float | None = None
    types: Sequence[str] = ()


def _names_of(folders: Sequence[Path]) -> list[str]:
    """As little of each path as tells it from the others."""
    paths = [folder.resolve() for folder in folders]
    if len(set(paths)) < len(paths):
        raise InputError("a run is named twice")
    common = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(common)) for path in paths]


def _by_type(runs: Sequence[FinishedRun], series: bool) -> dict[str, dict[str, Compared]]:
    """For each type, the commonest first: its observations in each run."""
    read = [read_compared(run.folder / "observations.nc", run.summary["members"]) for run in runs]
    names = _names_of([run.folder for run in runs])
    named = {f"{names[0]} to {names[-1]}": as_series(read)} if series else dict(zip(names, read, strict=True))
    by_type: dict[str, dict[str, Compared]] = {}
    for name, types in named.items():
        for kind, compared in types.items():
            by_type.setdefault(kind, {})[name] = compared
    return dict(sorted(by_type.items(), key=lambda item: -sum(int(own.is_used.sum()) for own in item[1].values())))


def _file_names(kinds: Sequence[str]) -> list[str]:
    """They differ on a file system that ignores case too."""
    names = [re.sub(r"[^A-Za-z0-9_.-]", "_", kind)[:80] for kind in kinds]
    lower = [name.lower() for name in names]
    return [name if lower.index(name.lower()) == k else f"{name}~{k + 1}" for k, name in enumerate(names)]


def _in_observation_space(runs: Sequence[FinishedRun], choices: Choices, prefix: str) -> Iterator[Path]:
    folder = runs[0].folder
    by_type = _by_type(runs, choices.series)
    unknown = set(choices.types) - set(by_type)
    if unknown:
        kind = min(unknown)
        raise InputError(f"--type: there are no observations of {kind!r}; {suggestion(kind, by_type)}")
    yield Ledger(folder).publish(folder / f"{prefix}statistics.csv", functools.partial(write_table, by_type=by_type))
    known = [kind for kind, each in by_type.items() if any(compared.is_known for compared in each.values())]
    kinds = list(choices.types) or known[:MOST_TYPES]
    if not choices.types and len(known) > MOST_TYPES:
        warn(f"only the {MOST_TYPES} commonest of {len(known)} types are drawn; name others with --type")
    field = next(filter(is_a_surface, runs[0].schema.fields), None)
    land = runs[0].wettest_plane(field) if field else np.empty(0)
    on = Map(field.grid, land) if field else None
    vertical = next((field.vertical for field in runs[0].schema.fields if field.levels > 1), None)
    for kind, name in zip(kinds, _file_names(kinds), strict=True):
        yield publish(type_figure(kind, by_type[kind], on, land, vertical), folder / f"{prefix}observations-{name}.png")


def _of_one(folder: Path, choices: Choices) -> Iterator[Path]:
    if (folder / "history.nc").exists():
        yield plot_history(folder)
    if FinishedRun.is_in(folder):
        figure = analysis_figure(FinishedRun(folder), choices.variables, choices.level)
        yield publish(figure, folder / "analysis.png")
    if any(folder.glob("bench-*.json")):
        yield plot_scaling(folder)


def draw(folders: Sequence[Path], choices: Choices) -> Iterator[Path]:
    """Each file as it is written. What is about several runs goes into the first one's folder."""
    for folder in folders:
        if not (FinishedRun.is_in(folder) or (folder / "history.nc").exists() or any(folder.glob("bench-*.json"))):
            raise InputError(f"{folder} holds no results of analyze, cycle or bench")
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
        yield publish(figure, cycled[0] / "compared-history.png")
    observed = [folder for folder in folders if FinishedRun.is_in(folder) and (folder / "observations.nc").exists()]
    if observed:
        yield from _in_observation_space([FinishedRun(folder) for folder in observed], choices, prefix)
