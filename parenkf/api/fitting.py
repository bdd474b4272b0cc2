"""`parenkf.fit`: calibrating a plain function in memory. Each iteration is one `analyze` of its parameters."""

import datetime
import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parenkf.api.analysis import analyze_in
from parenkf.api.arguments import Arguments
from parenkf.api.fitted_values import FittedValues
from parenkf.api.progress import progress_bar
from parenkf.api.types import Tables
from parenkf.config.loading import load_config
from parenkf.config.rules import is_parameter_name
from parenkf.config.tables import Config
from parenkf.diagnostics.parameters import parameter_summary
from parenkf.errors import InputError, RunError, Warnings, listing, warn, warnings_so_far
from parenkf.numerics.arrays import Floats
from parenkf.parallel.launch import guarded
from parenkf.parallel.world import World
from parenkf.scheme.features import refuse_conflicts
from parenkf.scheme.transforms import scales_of_parameters
from parenkf.workflows.calibrating.misfit import MISFITS, misfits_of, warn_of_a_rise, warn_of_the_end
from parenkf.workflows.forecasting.parameters import first_values
from parenkf.workflows.forecasting.replacement import replacement_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm
    from pandas import DataFrame

_TABLES = ("filter", "localization", "inflation")


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`."""

    parameters: dict[str, Floats]  # the posterior's members, by name
    predictions: Floats  # (members, observations): the function of each of those members
    prior_parameters: dict[str, Floats]
    prior_predictions: Floats
    summary: dict[str, Any]
    _values: FittedValues = field(compare=False)

    def __repr__(self) -> str:
        found = (
            f"{name} = {members.mean():.4g} ± {members.std(ddof=1):.2g}" for name, members in self.parameters.items()
        )
        return f"<parenkf.Fit: {listing(found, 8)}; misfit {self.summary['misfit'][-1]['mean']:.3g} errors>"

    def to_dataframe(self) -> "DataFrame":
        """Return the posterior's parameters, with a row for each member."""
        import pandas

        return pandas.DataFrame(self.parameters).rename_axis("member")

    def plot(self) -> "Figure":
        """Draw the observed values, and the bands of the prior's and the posterior's predictions."""
        from parenkf.diagnostics.band_plot import fit_figure

        values = self._values
        runs = (run.reshape(len(run), *values.value.shape) for run in (self.prior_predictions, self.predictions))
        return fit_figure(values.times, values.value, values.is_withheld, *runs)


def _call(function: Callable[..., Any], keywords: Mapping[str, float]) -> Any:
    """Return the function's value, or the exception that it raised. An executor can send this to another process."""
    try:
        value = function(**keywords)
        return value.copy() if hasattr(value, "copy") else value  # it may fill the same array in every call
    except Exception as error:
        return error


class _Runs:
    """Runs the function for all members. Ranks share them out, and then each rank's executor."""

    def __init__(
        self,
        world: World,
        config: Config,
        names: list[str],
        function: Callable[..., Any],
        values: FittedValues,
        executor: Executor | None,
    ) -> None:
        self._world = world
        self._config = config
        self._names = names
        self._function = function
        self._values = values
        self._map: Callable[..., Any] = executor.map if executor else map
        self.replaced: list[dict[str, int]] = []

    def _predict(self, parameters: Floats, count_one: Callable[[], None]) -> tuple[Floats, dict[int, str]]:
        """Collective: return (members, records, times), and how each member failed, if it did."""
        values = self._values
        mine = range(len(parameters))[self._world.part_of(len(parameters))]
        keywords = [dict(zip(self._names, parameters[member].tolist(), strict=True)) for member in mine]
        found = np.full((len(mine), *values.value.shape), np.nan)
        lost = {}
        with self._world.together():
            for k, result in enumerate(self._map(functools.partial(_call, self._function), keywords)):
                fault = f"raised {type(result).__name__}: {result}" if isinstance(result, Exception) else ""
                if not fault:
                    found[k] = values.in_order(result, "function")
                    fault = "" if np.isfinite(found[k][np.isfinite(values.value)]).all() else "gave NaN or infinity"
                if fault:
                    lost[mine[k]] = f"the function {fault} for {listing(f'{n}={v!r}' for n, v in keywords[k].items())}"
                count_one()
        parts = self._world.gather((found, lost))
        return np.concatenate([part for part, _ in parts]), {
            k: why for _, failures in parts for k, why in failures.items()
        }

    def run(self, z: Floats, iteration: int, count_one: Callable[[], None]) -> Floats:
        """Collective: return the predictions for `z` (members, parameters). Failed members are replaced in both."""
        config = self._config
        predictions, lost = self._predict(parameters_from(config, z), count_one)
        survivors = [member for member in range(len(z)) if member not in lost]
        most = config.model.replace_failed
        if len(lost) > most or len(survivors) < 2:
            raise RunError(f"{len(lost)} of {len(z)} members failed, and `replace_failed` is {most}: {lost[min(lost)]}")
        for member, why in lost.items():
            warn(f"in run {iteration + 1}, {why}; that member is replaced from the others")
            weights = replacement_weights(config.filter.seed, iteration + 1, member, len(survivors))
            z[member], predictions[member] = weights @ z[survivors], np.tensordot(weights, predictions[survivors], 1)
            self.replaced.append({"iteration": iteration + 1, "member": member + 1})
        return predictions


def parameters_from(config: Config, z: Floats) -> Floats:
    """Return the parameters (members, parameters) that the standard normal numbers `z` stand for."""
    scales = scales_of_parameters(config)
    return scales.within_bounds(scales.from_normal(z))


def _first_z(config: Config, names: list[str], members: int, start: Mapping[str, ArrayLike]) -> Floats:
    values = first_values(config, members)
    for name, given in start.items():
        prior = dict(zip(names, config.parameters.values(), strict=True)).get(name)
        first = np.asarray(given, float)
        if prior is None or first.shape != (members,):
            raise InputError(f"`start` must hold {members} values for each of some parameters, which {name!r} does not")
        low, high = (prior.low, prior.high) if prior.low is not None else (1e-300 if prior.median else -np.inf, np.inf)
        if not (np.isfinite(first) & (first >= low) & (first <= high)).all():
            raise InputError(f"`start` has values of {name} that its prior does not allow")
        values[:, names.index(name)] = first
    return scales_of_parameters(config).to_normal(values)


def _updated(z: Floats, residuals: Floats, iterations: int, method: str | None, settings: Tables) -> Floats:
    """Return `z` after one analysis, with the error variances times the number of iterations."""
    observations = {"variable": "fitted", "value": np.zeros(residuals.shape[1]), "error_sd": math.sqrt(iterations)}
    arguments = Arguments({"z": z}, observations, method=method, settings=settings, precomputed=-residuals)
    with Warnings(held=True):  # a first guess is often far off, which a single analysis would warn of
        return analyze_in(World(None), arguments).ensemble["z"]


def _misfits(values: FittedValues, predictions: Floats) -> list[float]:
    groups = values.residuals(predictions), values.withheld_residuals(predictions)
    return [
        misfit
        for residuals in groups
        for misfit in misfits_of(residuals.mean(0), residuals.std(0, ddof=1), len(residuals))
    ]


def _as_settings(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the priors under names that a config allows. A function's keyword need not be one."""
    names = (name if is_parameter_name(name) else f"parameter_{k + 1}" for k, name in enumerate(parameters))
    return dict(zip(names, parameters.values(), strict=True))


def _config_for(tables: Tables, settings: Tables, method: str | None, replace_failed: int) -> Config:
    if settings.keys() - set(_TABLES):
        raise InputError(f"`fit` takes the tables {listing(_TABLES)}, and not {min(settings.keys() - set(_TABLES))!r}")
    if not tables["parameters"]:
        raise InputError("`fit` needs the prior of at least one parameter")
    chosen = {"filter": {**settings.get("filter", {}), **({"method": method} if method else {})}}
    # The function stands where a model's program does, so the same rules apply.
    model = {"model": {"command": ["function"], "replace_failed": replace_failed}}
    config = load_config({**settings, **chosen, **model, **tables})
    refuse_conflicts(config)
    if config.localization.active:
        raise InputError("parameters have no place, so `fit` takes no cutoff; set localization.correlation")
    return config


def fit(
    function: Callable[..., ArrayLike],
    parameters: Mapping[str, Mapping[str, float]],
    values: ArrayLike,
    *,
    error_sd: ArrayLike,
    members: int = 100,
    iterations: int = 4,
    times: ArrayLike | None = None,
    correlation_time: float | datetime.timedelta | np.timedelta64 | None = None,
    withhold: ArrayLike | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    method: str | None = None,
    settings: Tables | None = None,
    replace_failed: int = 0,
    executor: Executor | None = None,
    progress: bool = True,
    comm: "Intracomm | None" = None,
) -> Fit:
    """Estimate a function's parameters by the ensemble smoother with multiple data assimilation.

    The method is that of Emerick and Reynolds (2013). docs/fit.md is a tutorial.

    function: is called with the parameters as keywords, and returns numbers in the shape of `values`.
    parameters: by name, a prior: `mean` and `sd`, or `median` and `factor`, or `low` and `high`.
    values, error_sd: what was observed, with NaN for a gap, and the standard deviation of its errors.
    members, iterations: the function is called members × (iterations + 1) times.
    times: those of the last axis of `values`. Without them, its index serves, or else 0, 1, 2 and so on.
    correlation_time: errors that are Δt apart have the correlation exp(-Δt / correlation_time). Dates count in days.
    withhold: True for each value that is scored, but not fitted.
    start: by name, the members' first values, in place of draws from the prior.
    method, settings: the filter that makes each update, and the tables [filter], [localization] and [inflation].
    replace_failed: so many members in a run may raise an exception, or give NaN.
    executor, comm: a pool of threads or processes, or MPI ranks, that run the members side by side.
    progress: whether a long call shows a bar.
    """
    settings = settings or {}
    with guarded(comm) as world, progress_bar(progress and world.is_root) as show:
        with world.together():
            tables: Tables = {
                "parameters": _as_settings(parameters),
                "ensemble": {"members": members},
                "calibrate": {"iterations": iterations},
            }
            config = _config_for(tables, settings, method, replace_failed)
            observed = FittedValues(values, error_sd, times, correlation_time, withhold)
            z = _first_z(config, list(parameters), members, start or {})
        runs = _Runs(world, config, list(parameters), function, observed, executor)
        calls = iter(range(1, members * (iterations + 1) + 1))
        total = len(range(members)[world.part_of(members)]) * (iterations + 1)
        misfits = []
        for iteration in range(iterations + 1):
            predictions = runs.run(z, iteration, lambda: show("runs", next(calls), total))
            if not iteration:
                prior, prior_predictions = parameters_from(config, z), predictions
            misfits.append(_misfits(observed, predictions))
            warn_of_a_rise(misfits, "iterations")
            if iteration < iterations:
                z = _updated(z, observed.residuals(predictions), iterations, method, settings)
        unknowns = 0 if config.localization.correlation else len(parameters)
        warn_of_the_end(misfits, int(observed.is_used.sum()), members, unknowns, "`iterations`")
        observed.warn_if_correlated(predictions)
        posterior = parameters_from(config, z)
        names = MISFITS if observed.is_withheld.any() else MISFITS[:3]
        summary = {
            "members": members,
            "iterations": iterations,
            "counts": {"assimilated": int(observed.is_used.sum()), "withheld": int(observed.is_withheld.sum())},
            "misfit": [{"iteration": k, **dict(zip(names, row, strict=False))} for k, row in enumerate(misfits)],
            "replaced": runs.replaced,
            **parameter_summary(list(parameters), prior, posterior),
            "warnings": warnings_so_far(),
        }
    before, after = (dict(zip(parameters, stage.T.copy(), strict=True)) for stage in (prior, posterior))
    shape = members, *observed.shape
    return Fit(after, predictions.reshape(shape), before, prior_predictions.reshape(shape), summary, observed)
