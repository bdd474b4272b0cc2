"""A row of figures for each cycle, and what they say about the filter's health."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.history_plot import NOT_ESTIMATED
from parenkf.diagnostics.innovations import means_by_type, with_all_terms
from parenkf.diagnostics.parameters import parameter_summary
from parenkf.diagnostics.timing import Stopwatch
from parenkf.diagnostics.verification import ScoreSums, scores_of, verification_scores
from parenkf.errors import listing, warn
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.netcdf import write_variables
from parenkf.storage.parameter_table import write_parameter_table
from parenkf.workflows.forecasting.experiment import Experiment

PHASES = ("forecast", "transpose", "sweep", "update", "diagnose", "checkpoint")
_STATE = ("forecast_rmse", "forecast_spread", "analysis_rmse", "analysis_spread", "smoothed_rmse", "smoothed_spread")
_OBSERVED = {
    "observations": "number assimilated",
    "innovation_bias": "mean of (y - Hx) / error",
    "innovation_rms": "root mean square of (y - Hx) / error",
    "innovation_expected": "what HPH' + R expects of innovation_rms",
    "crps": "continuous ranked probability score of the forecast, in observation errors",
}
_BY_CYCLE = ("squares", "observed", "seconds", "parameter_means", "parameter_values")
_WATCHED_CYCLES = 10
_FEWEST_OBSERVATIONS = 30


def numbers_a_cycle(experiment: Experiment) -> int:
    """How many numbers the history keeps of each cycle."""
    by_member = experiment.members + experiment.parameters.size
    return len(_STATE) * len(experiment.schema.fields) + len(_OBSERVED) + by_member + 1 + len(PHASES)


class History:
    """`squares` are mean squares (cycle, the six of `_STATE`, variable)."""

    def __init__(self, experiment: Experiment, shares: Floats) -> None:
        count = experiment.config.cycle.count or 0
        self.experiment = experiment
        self.names = experiment.schema.names
        self.squares = np.full((count, len(_STATE), len(self.names)), np.nan)
        self.observed = np.zeros((count, len(_OBSERVED) + experiment.members + 1))
        self.seconds = np.zeros((count, len(PHASES)))
        norm = experiment.built_in.norm() if experiment.built_in else None
        stored = np.array([field.stored for field in experiment.schema.fields])
        self.energy = norm is not None and len(norm) == stored.sum()
        self.weights = (
            np.pad(norm, (0, (~stored).sum()))
            if norm is not None and self.energy
            else shares * stored / shares[stored].sum()
        )
        self.parameters = [field for field in experiment.schema.fields if not field.is_noise and field.size == 1]
        self.parameter_means = np.full((count, len(self.parameters)), np.nan)  # after each analysis
        self.parameter_values = np.zeros((count, *experiment.parameters.shape))  # likewise, those of [parameters]
        self.diverged: list[int] = []
        self.replaced: list[tuple[int, int]] = []  # each cycle and member whose forecast failed
        self.by_type: dict[str, Floats] = {}  # the sums of `sums_by_type` after the burn-in
        self.scores: dict[str, ScoreSums] = {}  # likewise, for each group of verifying observations and each lead
        self._spent = np.zeros(len(PHASES))

    def note_seconds(self, cycle: int, clock: Stopwatch) -> None:
        """Count the time since the last call as that of this cycle."""
        seconds = clock.reading()
        seconds["sweep"] += seconds.get("observe", 0.0)
        spent = np.array([seconds.get(phase, 0.0) for phase in PHASES])
        self.seconds[cycle - 1] = spent - self._spent
        self._spent = spent

    def add_scores(self, group: str, sums: ScoreSums) -> None:
        """Add one cycle's sums to those of a group."""
        totals = self.scores.setdefault(group, {})
        for kind, of_kind in sums.items():
            totals[kind] = totals.get(kind, 0) + of_kind

    def records(self, cycles: int) -> dict[str, Array]:
        """What a checkpoint keeps."""
        records = {name: getattr(self, name)[:cycles] for name in _BY_CYCLE}
        records["diverged"] = np.array(self.diverged, int)
        records["replaced"] = np.array(self.replaced, int).reshape(-1, 2)
        records["types"] = np.array(list(self.by_type), str)
        records["sums_by_type"] = np.array(list(self.by_type.values()))
        records["scores"] = np.array(json.dumps(self.scores, default=np.ndarray.tolist))
        return records

    def restore(self, checkpoint: Checkpoint) -> None:
        """Collective: take up a checkpoint's records."""
        newer = ["replaced", "types", "sums_by_type", "scores", "parameter_means", "parameter_values"]
        records = self.experiment.world.from_root(lambda: checkpoint.records(*self.records(0), optional=newer))
        for name in records.keys() & _BY_CYCLE:
            getattr(self, name)[: len(records[name])] = records[name]
        self.diverged = records["diverged"].tolist()
        self.replaced = [(cycle, member) for cycle, member in records.get("replaced", np.empty(0)).tolist()]
        for group, sums in json.loads(str(records.get("scores", "{}"))).items():
            self.add_scores(group, {kind: np.array(of_kind) for kind, of_kind in sums.items()})
        if "types" in records:
            self.by_type = dict(
                zip(records["types"].tolist(), map(with_all_terms, records["sums_by_type"]), strict=True)
            )

    def watch(self, cycle: int) -> None:
        """Warn when the errors have outgrown the spread, so that the filter no longer heeds its observations."""
        if cycle % _WATCHED_CYCLES and cycle != len(self.observed):
            return
        recent = slice(max(cycle - _WATCHED_CYCLES, 0), cycle)
        observed = self.observed[recent, :4]
        count, _, actual, expected = observed[observed[:, 0] > 0].T
        error, spread = self.squares[recent, 2:4].mean(0) @ self.weights
        if count.sum() >= _FEWEST_OBSERVATIONS and count @ actual**2 > 4 * (count @ expected**2):
            ratio = np.sqrt(count @ actual**2 / (count @ expected**2))
            sign = f"innovations are {ratio:.1f} times what the spread expects"
        elif error > 16 * spread > 0 and count.sum() >= _FEWEST_OBSERVATIONS:
            sign = f"the error is {np.sqrt(error / spread):.1f} times the spread"
        else:
            return
        if not self.diverged:
            warn(
                f"the filter is diverging at cycle {cycle}: {sign}; try more inflation, "
                "a shorter cutoff or more members"
            )
        self.diverged.append(cycle)

    def line_for(self, cycle: int) -> str:
        """Return how a cycle went, for the log: its date, counts, misfit and spread."""
        experiment = self.experiment
        moment = experiment.valid_after(cycle)
        count, _, misfit, expected = self.observed[cycle - 1, :4]
        parts = [f"{int(count):,} observations assimilated"]
        parts += [f"innovations {misfit:.3g} errors, where {expected:.3g} were expected"] if misfit > 0 else []
        spreads = zip(experiment.schema.fields, *np.sqrt(self.squares[cycle - 1, [1, 3]]), strict=True)
        shown = [f"{field.name} {before:.3g} to {after:.3g}" for field, before, after in spreads if not field.is_noise]
        when = f", {moment.text(experiment.schema.calendar)}" if moment.is_known else ""
        return f"cycle {cycle}{when}: {'; '.join(parts)}; spread of {listing(shown, 4)}"

    def _columns(self) -> list[tuple[int, str]]:
        config = self.experiment.config
        return [
            (k, name)
            for k, name in enumerate(_STATE)
            if (config.twin or "spread" in name) and (k < 4 or config.cycle.smoother_lag)
        ]

    def write(self, path: Path, cycles: int) -> None:
        """The first so many cycles, as history.nc."""
        timeline = self.experiment.timeline
        done = np.arange(1, cycles + 1)
        unit = {"units": "m s-1", "long_name": "in the total-energy norm"} if self.energy else {}
        variables = [
            Variable.of("cycle", ("cycle",), done),
            Variable.of(
                "time", ("cycle",), done * timeline.length, **({"units": "hours"} if timeline.in_hours else {})
            ),
            Variable.of("rank_histogram", ("cycle", "rank"), self.observed[:cycles, len(_OBSERVED) :].astype(np.int32)),
        ]
        start = self.experiment.valid_after(0)
        if start.dated:
            dates = start.seconds + 3600 * timeline.length * done
            variables.append(
                Variable.of("date", ("cycle",), dates, units=EPOCH, calendar=self.experiment.schema.calendar)
            )
        is_estimated = self.experiment.config.noise.estimate
        for k, field in enumerate(self.parameters):
            means = self.parameter_means[:cycles, k]
            variables.append(Variable.of(f"analysis_mean_{field.name}", ("cycle",), means, units=field.units or "1"))
        for k, name in self._columns():
            variables.append(Variable.of(name, ("cycle",), np.sqrt(self.squares[:cycles, k] @ self.weights), **unit))
            for f, field in enumerate(self.experiment.schema.fields):
                variables.append(
                    Variable.of(
                        f"{name}_{field.name}",
                        ("cycle",),
                        np.sqrt(self.squares[:cycles, k, f]),
                        units=field.units or "1",
                        **({} if not field.is_noise or is_estimated else {"comment": NOT_ESTIMATED}),
                    )
                )
        variables += [
            Variable.of(name, ("cycle",), self.observed[:cycles, k], long_name=text)
            for k, (name, text) in enumerate(_OBSERVED.items())
        ]
        variables += [
            Variable.of(f"seconds_{name}", ("cycle",), self.seconds[:cycles, k], units="s")
            for k, name in enumerate(PHASES)
        ]
        if self.replaced:
            cycle, member = np.array(self.replaced, np.int32).T
            variables += [
                Variable.of("replaced_cycle", ("replaced",), cycle, long_name="when a member's forecast failed"),
                Variable.of("replaced_member", ("replaced",), member, long_name="which was replaced, counted from 1"),
            ]
        write_variables(path, variables)

    def write_parameters(self, path: Path) -> None:
        """Write the values of [parameters], if there are any: at the start, and after each analysis."""
        experiment = self.experiment
        if experiment.config.parameters:
            values = [experiment.parameters, *self.parameter_values]
            write_parameter_table(path, "cycle", experiment.config.parameters, values)

    def _by_lead(self) -> dict[str, list[dict[str, float]]]:
        leads = [self.scores.get(f"lead {k + 1}", {}) for k in range(self.experiment.config.cycle.leads)]
        kinds = dict.fromkeys(kind for sums in leads for kind in sums)
        return {kind: [scores_of(sums.get(kind, np.zeros((1, 5)))[0]) for sums in leads] for kind in kinds}

    def summary(self, burn_in: int) -> dict[str, Any]:
        """Means over the cycles after the burn-in."""
        squares = self.squares[burn_in:]
        observed = self.observed[burn_in:]
        found: dict[str, Any] = {"by_variable": {name: {} for name in self.names}}
        for k, name in self._columns():
            known = squares[~np.isnan(squares[:, k, 0]), k]
            found[name] = np.sqrt(known @ self.weights).mean() if len(known) else np.nan
            for variable, column in zip(self.names, known.T, strict=True):
                found["by_variable"][variable][name] = np.sqrt(column).mean() if len(known) else np.nan
        compared = observed[:, len(_OBSERVED) :].sum(1)  # the rank histogram has the evaluated observations too
        seen = compared > 0
        for k, name in enumerate(_OBSERVED) if seen.any() else ():
            if k:
                found[name] = np.average(observed[seen, k], weights=compared[seen])
        found |= verification_scores(self.scores)
        if self.experiment.config.parameters:
            names = list(self.experiment.config.parameters)
            found |= parameter_summary(names, self.experiment.parameters, self.parameter_values[-1])
        if self.experiment.config.cycle.leads:
            found["leads"] = self._by_lead()
        if self.by_type or not self.experiment.config.twin:
            found["innovations"] = means_by_type(self.by_type, self.experiment.config.output)
        seconds = dict(zip(PHASES, self.seconds.sum(0), strict=True))
        return found | {
            "assimilated": int(self.observed[:, 0].sum()),
            "diverging_at": self.diverged[:20],
            "replaced": [{"cycle": cycle, "member": member} for cycle, member in self.replaced],
            "seconds": seconds,
        }
