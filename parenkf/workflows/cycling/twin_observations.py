"""The observations that a twin has drawn, saved as a CSV that `observations.files` takes.

Each cycle's rows wait in the private folder, so that a run can be resumed. They are joined when it ends.
"""

import csv
import math
import shutil
from pathlib import Path

import numpy as np

from parenkf.diagnostics.observation_statistics import as_text_cell
from parenkf.engine.observing.priors import Priors
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.observations.table import Level, Table
from parenkf.parallel.sharing import collect
from parenkf.state.clock import date_text
from parenkf.storage.disk import flush_to_disk, naming
from parenkf.storage.output_folder import DRAWN_OBSERVATIONS, OutputFolder
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.window import Window

TWIN_OBSERVATIONS = "observations.csv"
_LEVEL_HEADINGS = {Level.NATIVE: "level", Level.PRESSURE: "level (Pa)", Level.HEIGHT: "level (m)"}


def headings_for(stations: Table) -> list[str]:
    """Return the headings for a twin's stations, or refuse those that a CSV cannot hold."""
    kinds = set(stations.level_kind[~np.isnan(stations.level)].tolist()) or {Level.NATIVE}
    further = stations.extra_columns
    if (
        len(kinds) > 1
        or not kinds <= _LEVEL_HEADINGS.keys()
        or any(np.ndim(column) != 1 for column in further.values())
    ):
        raise InputError("twin.save_observations writes a CSV, so the stations need one kind of level, and no kernels")
    return ["variable", "lon", "lat", _LEVEL_HEADINGS[Level(kinds.pop())], "time", "value", "error_sd", *further]


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text_cell(value)
    return "" if isinstance(value, float) and math.isnan(value) else value


class TwinObservations:
    """Every method is collective."""

    def __init__(self, experiment: Experiment, folder: OutputFolder, stations: Table) -> None:
        self._experiment = experiment
        self._folder = folder
        self._headings = headings_for(stations)

    def _part(self, cycle: int) -> Path:
        return self._folder.ledger.private / DRAWN_OBSERVATIONS / f"{cycle:06d}"

    def note(self, cycle: int, window: Window, priors: Priors, values: Floats) -> None:
        """Keep a cycle's observations. `values` are this rank's; one that saw no value of the truth is left out."""
        experiment = self._experiment
        network = priors.network
        drawn = collect(experiment.world, len(network), network.observations.mine, values)

        def write() -> None:
            assert window.observed.slots is not None
            order = np.argsort(network.table_row)
            order = order[np.isfinite(drawn[order])]
            rows = network.table_row[order]
            table = network.screened.table.take(rows)
            hours = {
                slot: experiment.timeline.at(cycle - 1, slot) for slot in np.unique(window.observed.slots).tolist()
            }
            origin, calendar = experiment.clock
            times = {
                slot: at if math.isnan(origin) else date_text(origin + 3600 * at, calendar)
                for slot, at in hours.items()
            }
            columns = [np.array(table.kind.names)[table.kind.code], table.x, table.y, table.level]
            columns += [np.array([times[slot] for slot in window.observed.slots[rows].tolist()])]
            columns += [drawn[order], table.error_sd, *map(np.asarray, table.extra_columns.values())]
            path = self._part(cycle)
            path.parent.mkdir(exist_ok=True)
            with naming(path), open(path, "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(zip(*(map(_cell, column.tolist()) for column in columns), strict=True))
            flush_to_disk(path)

        experiment.world.from_root(write)

    def write(self, path: Path, cycles: int) -> None:
        """Write those of the first so many cycles."""

        def join() -> None:
            with naming(path), open(path, "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerow(map(as_text_cell, self._headings))
                for cycle in range(1, cycles + 1):
                    with open(self._part(cycle), newline="", encoding="utf-8") as part:
                        shutil.copyfileobj(part, file)

        self._experiment.world.from_root(join)
