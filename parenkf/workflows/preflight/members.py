"""What every analysis needs of its ensemble."""

from typing import Any

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import density_of
from parenkf.engine.engine import Engine
from parenkf.engine.observing.network import Observed
from parenkf.engine.problem import Problem
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.engine.reading.undeclared_land import warn_of_undeclared_land
from parenkf.engine.series import SeriesOfAnalyses
from parenkf.errors import InputError
from parenkf.methods.sampling_error import FEWEST_MEMBERS
from parenkf.observations.series import axis_of
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme
from parenkf.state.catalog import Variable
from parenkf.storage.sources import Source
from parenkf.workflows.files.cutoff_field import open_cutoff_field
from parenkf.workflows.files.open_inputs import resources_of


def _check_size(members: int, config: Config) -> None:
    if config.localization.sampling_error_correction and members < FEWEST_MEMBERS:
        raise InputError(f"localization.sampling_error_correction needs {FEWEST_MEMBERS} members, not {members}")
    correlation = config.localization.correlation
    if correlation and correlation**2 >= members:
        raise InputError(
            f"localization.correlation = {correlation:g} asks for correlations of {correlation / members**0.5:.2f} "
            f"with {members} members, so nothing would be updated; lower it, or use more members"
        )
    if members == 1 and config.adds_covariance and not config.inflation.adaptive:
        return
    if members < 2:
        raise InputError(
            "an ensemble needs at least 2 members; if they lie along a dimension, set ensemble.member_dimension"
        )
    if members < 2 * config.filter.sub_ensembles:
        raise InputError(
            f"filter.groups = {config.filter.groups} needs at least {2 * config.filter.groups} members, not {members}"
        )


def check_ensemble(world: World, config: Config, problem: Problem, source: Source | None) -> None:
    """Collective: refuse an ensemble that the settings cannot use, and warn of land that its `source` hides."""
    _check_size(problem.members, config)
    if config.ensemble.static_weight and problem.static is None:
        raise InputError("ensemble.static_weight needs a static ensemble, in ensemble.static")
    if source and not (problem.schema.parameters and config.ensemble.members):  # copies agree everywhere
        warn_of_undeclared_land(world, source, problem.survey.common, config.ensemble)


def one_analysis(world: World, config: Config, source: Source, observed: Observed, **others: Any) -> Problem:
    """Collective: the checked problem of one analysis. `others` are its other fields."""
    density = density_of(world, observed.screened, source.schema, config.localization)
    survey = survey_first_member(world, source)
    cutoffs = open_cutoff_field(world, config, source.schema)
    problem = Problem(
        source.schema, len(source), survey, density, resources_of(config), observed, cutoffs=cutoffs, **others
    )
    check_ensemble(world, config, problem, source)
    by = config.series.by
    if by and any(by == field.name or by in field.dims for field in source.schema.fields):
        raise InputError(f"series.by = {by!r} would name a dimension of the results, but the members use that name")
    return problem


def series_of(
    world: World, scheme: Scheme, problem: Problem, source: Source, by: str, clock: Stopwatch
) -> tuple[SeriesOfAnalyses, Variable]:
    """Collective: read the prior of a series. Returns that, and the coordinate along which its analyses lie."""
    assert problem.observed
    screened = problem.observed.screened
    axis = axis_of(screened.table, by, source.schema.calendar)
    problem = problem._replace(observed=None, files=None, cheap_in_rows=False, held_by_caller=False, other_ensembles=2)
    return SeriesOfAnalyses(Engine(world, scheme, problem, clock), source, screened, axis.shape[0]), axis
