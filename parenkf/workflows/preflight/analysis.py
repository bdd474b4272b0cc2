"""The preflight of `analyze`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from parenkf.config.tables import Config
from parenkf.engine.observing.network import Observed
from parenkf.engine.problem import Problem
from parenkf.errors import InputError
from parenkf.observations.quantities.needs import variables_for_quantities
from parenkf.observations.readers.in_parts import FileRead
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme, build_scheme
from parenkf.storage.member_increments import increment_paths
from parenkf.storage.members import MemberFiles
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.open_inputs import (
    open_biases,
    open_control,
    open_inflation,
    open_static,
    read_observations,
)
from parenkf.workflows.preflight.members import one_analysis
from parenkf.workflows.preflight.output import Writing, output_folder, planned_results


class AnalysisJob(NamedTuple):
    """All that an analysis of files starts from."""

    source: FileSource
    background: FileSource | None
    scheme: Scheme
    problem: Problem
    files: list[FileRead]
    folder: OutputFolder


def _planned(config: Config, members: MemberFiles) -> list[Path]:
    output = config.output
    if config.series.by:
        return planned_results(output, None, ["mean.nc", "spread.nc", "observations.nc"])
    names = ["mean.nc", "spread.nc", "increment.nc", "observations.nc"]
    if config.inflation.adaptive:
        names.append("inflation.nc")
    if output.obs_seq:
        names.append("obs_seq.final")
    if output.influence and config.localization.active:
        names.append("influence.nc")
    increments = increment_paths(output.directory / "increments", members) if output.increments else []
    return planned_results(output, members if output.members else None, names) + increments


class AnalysisInputs(NamedTuple):
    """The files of one analysis, opened. `others` are the further fields of its `Problem`."""

    source: FileSource
    background: FileSource | None
    scheme: Scheme
    observed: Observed
    files: list[FileRead]
    others: dict[str, Any]


def open_analysis(world: World, config: Config) -> AnalysisInputs:
    """Collective: open the members and what comes beside them, and read and screen the observations."""
    if config.parameters:
        raise InputError(
            "[parameters] are estimated by running the model, with `calibrate` or `cycle`; for one analysis, "
            "keep them in the members' files and list them in ensemble.variables"
        )
    source = FileSource.open(world, config, for_quantities=variables_for_quantities)
    schema = source.schema
    scheme = build_scheme(config.for_command("analyze"), schema)
    background = source.one_like(config, config.ensemble.background, "ensemble.background")
    others: dict[str, Any] = {
        "static": open_static(world, config, schema, source.catalog),
        "control": open_control(world, config, schema, source.catalog, 1, schema.valid),
        "inflation": open_inflation(world, config.inflation, schema),
        "biases": open_biases(world, config.observations),
        "cheap_in_rows": source.is_cheap_in_rows,
    }
    observed, files, others["at_own_times"] = read_observations(world, config, source)
    return AnalysisInputs(source, background, scheme, observed, files, others)


@contextlib.contextmanager
def prepare_analysis(world: World, config: Config, writing: Writing) -> Iterator[AnalysisJob]:
    """Collective: open and check the inputs, and hold the output folder."""
    source, background, scheme, observed, files, others = open_analysis(world, config)
    planned = _planned(config, (background or source).files)
    with output_folder(world, config, source.files, planned, writing) as folder:
        problem = one_analysis(world, config, source, observed, files=source, **others)
        yield AnalysisJob(source, background, scheme, problem, files, folder)
