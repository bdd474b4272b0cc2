"""Between a config and the numbers that a tuning seeks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parenkf.config.editing import Changes, changed_config
from parenkf.config.tables import Config
from parenkf.engine.decomposition.density import space_of
from parenkf.errors import InputError, suggestion
from parenkf.observations.matching import for_named_types
from parenkf.scheme.covariances import MOST_STATES
from parenkf.scheme.features import conflicts_in
from parenkf.workflows.tuning.case import TuningCase
from parenkf.workflows.tuning.dense import CUTOFF, INFLATION, VERTICAL_CUTOFF, DenseRegion, Name, Values
from parenkf.workflows.tuning.search import Unknown

TUNED = (
    *("localization.cutoff_km", "localization.cutoff", "localization.vertical_cutoff"),
    *("inflation.prior", "inflation.posterior", "covariance.sd", "covariance.length_km", "covariance.length"),
    *("observations.error_scale", "observations.outlier_sigma", "observations.height_slope"),
)
FEWEST = 10  # places of a type, for its error or its variable's formula to be sought
_LONGEST_KM = 20_000.0  # beyond half of the way round, the taper is no correlation
_CUTOFF_IN_LENGTHS = 3.0  # at most, since a formula's cost grows with the square of that
_STATES_A_VARIABLE = 300  # at that ratio


def rounded(value: float) -> float:
    """To the three digits that a config needs."""
    return float(f"{value:.3g}")


def _scaled(setting: Any, factor: float, names: Sequence[str]) -> Any:
    """A setting that is one number, or a table in which the variables that are not named have 1."""
    if isinstance(setting, dict):
        return {name: rounded(factor * setting.get(name, 1.0)) for name in names}
    return rounded(factor * setting)


class Settings:
    """The unknowns of a config. Inflation and errors are factors on the config's own; the rest are its values."""

    def __init__(self, config: Config, case: TuningCase, regions: Sequence[DenseRegion]) -> None:
        self.config = config
        self.schema = schema = case.schema
        self._check_fixed(case)
        self._unit = "_km" if space_of(schema).spherical else ""
        self.cutoff_key = f"localization.cutoff{self._unit}"
        kinds = case.screened.table.kind
        scales = for_named_types(config.observations.error_scale, kinds, case.screened.sources.observed)
        self._error_scales = {kind: scale or 1.0 for kind, scale in zip(kinds.names, scales, strict=True)}
        self._slopes = dict(zip(kinds.names, case.slopes_in(config).tolist(), strict=True))
        self._regions = regions
        self._samples = samples = [region.sample for region in regions]
        self._has_precomputed = case.priors.network.operator.has_precomputed
        self._members = case.priors.members
        apart = np.concatenate([np.where(s.distance > 0, s.distance, np.inf).min(1) for s in samples])
        self._spacing = float(np.median(apart[np.isfinite(apart)]))
        self._longest = min(3 * max(s.distance.max() for s in samples), _LONGEST_KM if self._unit else math.inf)

    def _check_fixed(self, case: TuningCase) -> None:
        known = [*TUNED, *{key.partition(".")[0] for key in TUNED}]
        known += [f"observations.error_scale.{kind}" for kind in case.screened.table.kind.names]
        for key in self.config.tune.fixed:
            if key not in known:
                raise InputError(f"tune.fixed: {key!r} is nothing that is tuned; {suggestion(key, known)}")

    def _allows(self, changes: Changes) -> bool:
        return not any(conflicts_in(changed_config(self.config, changes).for_command("tune")))

    def is_free(self, key: str) -> bool:
        """Return whether the user lets a setting be changed, and the other settings can be used with it."""
        config = self.config
        if key.startswith("inflation.") and self._members == 1:
            return False
        if key == "inflation.prior" and config.inflation.adaptive:
            return False
        if key.startswith(("inflation.", "localization.")) and not self._allows({key: 2.0}):
            return False
        fixed = (name.removesuffix("_km") for name in config.tune.fixed)
        return not any(f"{key.removesuffix('_km')}.".startswith(f"{name}.") for name in fixed)

    def _with_enough_places(self, column: str) -> list[str]:
        counts: dict[str, int] = {}
        for sample in self._samples:
            for place in np.split(getattr(sample, column), sample.starts[1:]):
                counts |= {name: counts.get(name, 0) + 1 for name in set(place.tolist())}
        return sorted(name for name, count in counts.items() if name and count >= FEWEST)

    def with_free_slopes(self) -> list[str]:
        """Return the types whose height slope may be sought."""
        return self._with_enough_places("kind") if self.is_free("observations.height_slope") else []

    def height_slopes(self, steeper: dict[str, float]) -> Changes:
        """Return the setting for slopes that are so much steeper than the config's."""
        slopes = {kind: rounded(self._slopes[kind] + more) for kind, more in steeper.items()}
        return {"observations.height_slope": self.config.observations.height_slope | slopes} if slopes else {}

    def _innovation_size(self, variable: str) -> float:
        """Return the root mean square of a variable's innovations, without the gross errors."""
        by_region = [r.sample.innovation[(r.sample.variable == variable) & ~r.is_gross] for r in self._regions]
        return float(np.sqrt(np.mean(np.concatenate(by_region) ** 2))) or 1.0

    def start(self) -> dict[Name, float]:
        """The config's own values."""
        localization = self.config.localization
        covariance = self.config.covariance
        values = {INFLATION: 1.0} | {("error", kind): 1.0 for kind in self._with_enough_places("kind")}
        cutoffs = {
            CUTOFF: localization.cutoff_km or localization.cutoff or localization.longest,
            VERTICAL_CUTOFF: localization.vertical_cutoff or max(localization.vertical_cutoffs.values(), default=None),
        }
        for name, sd in covariance.sd.items():
            cutoffs["sd", name], cutoffs["length", name] = sd, covariance.length_of(name)
            cutoffs["vertical_length", name] = covariance.vertical_length_of(name)
        return values | {name: value for name, value in cutoffs.items() if value}

    def cutoff(self) -> Unknown | None:
        """Return the cutoff as an unknown, or None if it is not to be tuned."""
        if not self.is_free(self.cutoff_key):
            return None
        return Unknown((CUTOFF,), min(2 * self._spacing, self._longest / 2), self._longest)

    def with_new_formula(self, values: Values) -> list[dict[Name, float]]:
        """First guesses, for the observed variables that have one level; if they can have a formula, and have none."""
        config = self.config
        is_refused = self._has_precomputed or not self._allows({"covariance.sd": dict.fromkeys(self.variables, 1.0)})
        is_free = self.is_free("covariance.sd") and self.is_free(f"covariance.length{self._unit}")
        if is_refused or not is_free or config.covariance.sd:
            return []
        names = [name for name in self._with_enough_places("variable") if name in self.schema.names]
        names = [name for name in names if self.schema.by_name[name].planes == 1 and name not in config.followers]
        sizes = {}
        for name in names[: MOST_STATES // _STATES_A_VARIABLE]:
            sizes["sd", name] = 0.7 * self._innovation_size(name)
        guesses = []
        for length in np.geomspace(min(4 * self._spacing, self._longest / 3), self._longest / 3, 4).tolist():
            guess = {**values, **sizes, **{("length", name): length for _, name in sizes}}
            if self.cutoff():  # the taper shortens the formula too
                guess[CUTOFF] = 2 * length
            guesses.append(guess)
        return guesses if sizes else []

    def unknowns(self, values: Values) -> dict[str, Unknown]:
        """Return those of the `values` that are free, by the setting that each stands for."""
        found = {}
        cutoff = self.cutoff()
        if cutoff:
            found[self.cutoff_key] = cutoff
        if self.config.localization.vertical and self.is_free("localization.vertical_cutoff"):
            given = self.start()[VERTICAL_CUTOFF]
            found["localization.vertical_cutoff"] = Unknown((VERTICAL_CUTOFF,), given / 10, given * 10, given, 1.0)
        if self.is_free("inflation.prior"):
            found["inflation.prior"] = Unknown((INFLATION,), 0.1, 30.0, doubt=1.0)
        observed = self._with_enough_places("variable")
        for key, name in values:
            if key == "error" and self.is_free(f"observations.error_scale.{name}"):
                found[f"observations.error_scale.{name}"] = Unknown(((key, name),), 0.03, 30.0, doubt=0.5)
            if key == "sd" and name in observed and self.is_free("covariance.sd"):
                size = self._innovation_size(name)  # the prior's error cannot be larger
                found[f"covariance.sd.{name}"] = Unknown(((key, name),), size / 100, size, size / 2, 2.0)
            if key == "length" and name in observed and self.is_free(f"covariance.length{self._unit}"):
                shortest = min(2 * self._spacing, self._longest / 2)
                found[f"covariance.length{self._unit}.{name}"] = Unknown(((key, name),), shortest, self._longest)
        return found

    def affordable(self, values: Values) -> dict[Name, float]:
        """With no cutoff far beyond a formula's length, which would take many static states for little gain."""
        lengths = [name for name in values if name[0] == "length"]
        found = dict(values)
        if not (lengths and self.is_free(f"covariance.length{self._unit}")):
            return found
        if self.cutoff():
            found[CUTOFF] = min(values[CUTOFF], _CUTOFF_IN_LENGTHS * max(values[name] for name in lengths))
        reach = found.get(CUTOFF, self._longest / 3)
        return found | {name: max(values[name], reach / _CUTOFF_IN_LENGTHS) for name in lengths}

    def scaled(self, values: Values, factor: float) -> dict[Name, float] | None:
        """With all standard deviations times one factor; or None, if some are not free to change."""
        sizes = {name for name in values if name[0] in ("inflation", "error", "sd")}
        free = {name for unknown in self.unknowns(values).values() for name in unknown.names}
        if self._members == 1:
            sizes.remove(INFLATION)
        if not sizes <= free or self.config.ensemble.static_weight:
            return None
        return {name: value * (factor if name in sizes else 1) for name, value in values.items()}

    def changes(self, values: Values) -> dict[str, Any]:
        """The settings for these values, where they differ from the config's."""
        config = self.config
        localization = config.localization
        start = self.start()
        found: dict[str, Any] = {}
        for name, key, by_type in (
            (CUTOFF, self.cutoff_key, "cutoffs"),
            (VERTICAL_CUTOFF, "localization.vertical_cutoff", "vertical_cutoffs"),
        ):
            if values.get(name) != start.get(name):
                given = getattr(localization, by_type)
                if getattr(localization, key.partition(".")[2]) or not given:
                    found[key] = rounded(values[name])
                if given:
                    found[f"localization.{by_type}"] = _scaled(given, values[name] / start[name], list(given))
        if values[INFLATION] != 1:
            found["inflation.prior"] = _scaled(config.inflation.prior, values[INFLATION], self.variables)
        errors = {name: value for (key, name), value in values.items() if key == "error" and value != 1}
        if errors:
            scales = {kind: rounded(factor * self._error_scales[kind]) for kind, factor in errors.items()}
            found["observations.error_scale"] = config.observations.error_scale | scales
        for key, setting in (("sd", "covariance.sd"), ("length", f"covariance.length{self._unit}")):
            given = {name: value for (each, name), value in values.items() if each == key}
            if any(value != start.get((key, name)) for name, value in given.items()):
                table = {name: rounded(value) for name, value in given.items()}
                found[setting] = next(iter(table.values())) if key == "length" and len(table) == 1 else table
        return found

    def narrowed(self, changes: Changes, variable: str, kinds: Sequence[str], factor: float) -> Changes:
        """Return the `changes` with one variable's errors and spread all times a factor, if all are free to change.

        That leaves the gain of its own observations as it is.
        """
        config = changed_config(self.config, changes)
        has_formula = variable in config.covariance.sd
        keys = [f"observations.error_scale.{kind}" for kind in kinds] + ["covariance.sd"] * has_formula
        keys += ["inflation.prior"] * (self._members > 1)
        if config.ensemble.static_weight or not all(map(self.is_free, keys)):
            return changes
        scales = config.observations.error_scale
        errors = {kind: rounded(factor * scales.get(kind, self._error_scales[kind])) for kind in kinds}
        found = {**changes, "observations.error_scale": scales | errors}
        if has_formula:
            found["covariance.sd"] = config.covariance.sd | {variable: rounded(factor * config.covariance.sd[variable])}
        if self._members > 1:
            prior = config.inflation.prior
            table = dict(prior) if isinstance(prior, dict) else dict.fromkeys(self.variables, prior)
            table[variable] = rounded(factor * table.get(variable, 1.0))
            found["inflation.prior"] = table if len(self.variables) > 1 else table[variable]
        return found

    @property
    def variables(self) -> list[str]:
        """The variables that a table by variable can name."""
        return [field.name for field in self.schema.fields if field.stored]

    def posterior_inflation(self, factors: dict[str, float]) -> Changes:
        """The setting for a further factor on each variable."""
        given = self.config.inflation.posterior
        table = {
            name: rounded(factors[name] * (given.get(name, 1.0) if isinstance(given, dict) else given))
            for name in self.variables
        }
        is_one_number = len(set(table.values())) == 1
        by_variable = {name: factor for name, factor in table.items() if factor != 1}
        return {"inflation.posterior": next(iter(table.values())) if is_one_number else by_variable}
