"""`parenkf tune`: better settings for an analysis, by cross-validation.

The search runs on a dense form of the analysis. The user's own filter then tries what was found.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.config.editing import Changes, changed_config
from parenkf.config.tables import Config
from parenkf.diagnostics.bootstrap import difference
from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Mask
from parenkf.parallel.world import World
from parenkf.workflows.tuning.case import FOLDS, Hidden, Opener, TuningCase, open_files
from parenkf.workflows.tuning.dense import CUTOFF, INFLATION, DenseRegion, Name, Values
from parenkf.workflows.tuning.evidence import Score, Tuned
from parenkf.workflows.tuning.regions import REGIONS
from parenkf.workflows.tuning.search import MOST_EVALUATIONS, Search
from parenkf.workflows.tuning.settings import FEWEST, Settings
from parenkf.workflows.tuning.slopes import Slopes

MOST_ANALYSES = 50
_ENOUGH_HIDDEN = 1500  # observations, after which no more folds are run
_HELD_MB = 64.0  # of each ensemble of a series, on a rank; the rest waits in a scratch file
_CUTOFF_FACTORS = (1.0, 0.7, 0.5, 1.4)
_MUCH_INFLATION = 1.5
_POSTERIOR_LIMITS = 0.5, 50.0
_HARDLY_WORSE = 1.02  # in the squared error


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


class _Trials:
    """The user's own filter, with some settings changed. Every method is collective."""

    def __init__(self, cases: Sequence[TuningCase], config: Config, progress: Progress) -> None:
        self.cases = cases
        self.config = config
        self.progress = progress
        count = sum(len(case.rows) for case in cases)
        self.folds = range(min(math.ceil(_ENOUGH_HIDDEN * FOLDS / count), FOLDS))

    def run(self, changes: Changes, phase: str) -> Hidden:
        """At the hidden places of all folds and analyses."""
        parts: list[Hidden] = []
        tried = list(itertools.product(enumerate(self.cases), self.folds))
        for (number, case), fold in tried:
            self.progress(phase, len(parts), len(tried))
            hidden = case.hide(changed_config(self.config, changes), fold)
            parts.append(hidden._replace(place=hidden.place * len(self.cases) + number))
        self.progress(phase, len(parts), len(tried))
        return Hidden(*map(np.concatenate, zip(*parts, strict=True)))


def _error_beside(hidden: Hidden, other: Hidden) -> float:
    """The mean over the observations of their type's squared error, over that in the `other`."""
    kinds = (hidden.kind == kind for kind in np.unique(hidden.kind))
    return float(
        sum(
            of_kind.mean() * (_rms(hidden.miss[of_kind]) / (_rms(other.miss[of_kind]) or math.inf)) ** 2
            for of_kind in kinds
        )
    )


def _best_values(search: Search, settings: Settings, slopes: Slopes) -> dict[Name, float]:
    values = settings.start()
    cutoff = settings.cutoff()
    if cutoff:
        values = search.scan_cutoff(values, cutoff)
    slopes.fit(values)
    unknowns = settings.unknowns(values)
    sought = [unknown for key, unknown in unknowns.items() if key.startswith("localization.")]
    values = search.descend(values, sought)
    # Each further set of unknowns can fit noise, so it must earn its place.
    with_sizes = search.descend(values, list(unknowns.values()))
    if search.is_clearly_better(with_sizes, values, len(unknowns) - len(sought)):
        values, sought = with_sizes, list(unknowns.values())
    values = settings.affordable(values)
    guesses = settings.with_new_formula(with_sizes)
    if guesses:
        guess = min(guesses, key=search.error)
        unknowns = settings.unknowns(guess)
        with_formula = settings.affordable(search.descend(guess, list(unknowns.values())))
        if search.is_clearly_better(with_formula, values, len(unknowns) - len(sought)):
            values = with_formula
    slopes.fit(values)
    factor = search.common_factor(values)
    is_telling = abs(math.log(factor)) > math.sqrt(2 / search.places)  # twice its standard error
    scaled = settings.scaled(values, factor) if is_telling else None
    if not scaled:
        return values
    # The errors are now known. If a formula has outgrown its limit beside them, the rest is sought once more.
    others = [unknown for key, unknown in settings.unknowns(scaled).items() if not key.startswith("observations.")]
    if any(unknown.names[0][0] == "sd" and scaled[unknown.names[0]] > unknown.highest for unknown in others):
        return settings.affordable(search.descend(scaled, others))
    return scaled


def _try_out(
    trials: _Trials, settings: Settings, values: Values, more: Changes, before: Hidden
) -> tuple[Changes, Hidden]:
    """The settings and their result. A filter that tapers otherwise than the dense form tries other cutoffs too."""
    config = settings.config
    localization = config.localization
    is_alike = config.filter.traits.serial and localization.taper == "gaspari-cohn" and not localization.cutoffs
    found: list[tuple[dict[str, Any], Hidden]] = []
    for factor in _CUTOFF_FACTORS if settings.cutoff() and not is_alike else (1.0,):
        trial = {**values, CUTOFF: factor * values[CUTOFF]} if factor != 1 else values
        changes = {**settings.changes(trial), **more}
        found.append((changes, trials.run(changes, f"trial {len(found) + 1}")))
    return min(found, key=lambda tried: _error_beside(tried[1], before))


def _well_observed(hidden: Hidden, variables: Sequence[str]) -> dict[str, Mask]:
    """Return the observations of each variable that has enough places to judge its spread by."""
    groups = {name: hidden.variable == name for name in variables}
    return {
        name: is_observed for name, is_observed in groups.items() if len(np.unique(hidden.place[is_observed])) >= FEWEST
    }


def _with_honest_errors(
    trials: _Trials, settings: Settings, changes: Changes, hidden: Hidden, shares: Mapping[str, float]
) -> tuple[Changes, Hidden]:
    """Narrow each variable whose observation errors alone are clearly larger than its misses.

    The search scales all variables by one factor, which cannot suit them all.
    """
    narrower = changes
    for name, is_observed in _well_observed(hidden, settings.variables).items():
        factor = (
            math.sqrt(1 - shares.get(name, 0.0)) * _rms(hidden.miss[is_observed]) / _rms(hidden.error_sd[is_observed])
        )
        if 0 < factor < math.exp(-math.sqrt(2 / len(np.unique(hidden.place[is_observed])))):  # twice its standard error
            narrower = settings.narrowed(narrower, name, np.unique(hidden.kind[is_observed]).tolist(), factor)
    if narrower is changes:
        return changes, hidden
    tried = trials.run(narrower, "narrower errors")
    return (narrower, tried) if _error_beside(tried, hidden) < _HARDLY_WORSE else (changes, hidden)


def _spread_factors(hidden: Hidden, variables: Sequence[str], shares: Mapping[str, float]) -> dict[str, float]:
    """Return, by variable, the factor on the posterior's spread with which spread and error expect the misses.

    What the errors leave unexplained is a small difference of large numbers. So the spread is never made less than
    the share of the misses that the analysis itself expects.
    """
    factors = {}
    for name, is_observed in _well_observed(hidden, variables).items():
        if hidden.spread[is_observed].any():
            square = _rms(hidden.miss[is_observed]) ** 2
            unexplained = max(square - _rms(hidden.error_sd[is_observed]) ** 2, shares.get(name, 0.0) * square)
            factors[name] = float(
                np.clip(math.sqrt(unexplained) / _rms(hidden.spread[is_observed]), *_POSTERIOR_LIMITS)
            )
    return factors


def _warn_of_negative_members(hidden: Hidden, config: Config) -> None:
    """Warn of a variable that is never observed below 0, such as a speed, if the tuned members would go there."""
    for name in sorted(set(hidden.variable) - {"", *config.bounds, *config.ensemble.logarithms}):
        is_observed = hidden.variable == name
        lowest = hidden.value[is_observed] - hidden.miss[is_observed] - 2 * hidden.spread[is_observed]
        if (hidden.value[is_observed] >= 0).all() and (lowest < 0).any():
            warn(
                f"{name} is never observed below 0, but some of its analysed members will be; "
                f"if it cannot be negative, set bounds.{name} = [0, inf]"
            )


def _scores(before: Hidden, after: Hidden) -> dict[str, Score]:
    scores = {}
    for kind in np.unique(before.kind).tolist():
        of_kind = before.kind == kind
        errors = [_rms(misses[of_kind]) for misses in (before.innovation, before.miss, after.miss)]
        change = difference(after.miss[of_kind] ** 2, before.miss[of_kind] ** 2, before.place[of_kind], np.sqrt)
        expected = [_rms(np.hypot(hidden.spread, hidden.error_sd)[of_kind]) for hidden in (before, after)]
        scores[kind] = Score(int(of_kind.sum()), errors[0], errors[1], errors[2], change, expected[0], expected[1])
    return scores


def _open_cases(world: World, configs: Sequence[Config], progress: Progress, opener: Opener) -> list[TuningCase]:
    if len(configs) > MOST_ANALYSES:
        raise InputError(f"`tune` takes at most {MOST_ANALYSES} analyses; choose some that lie far apart")
    first = configs[0]
    for number, config in enumerate(configs[1:], 2):
        for key in ("filter", "localization", "inflation", "covariance"):
            unnamed = {"inflation.file": None}
            if getattr(changed_config(config, unnamed), key) != getattr(changed_config(first, unnamed), key):
                raise InputError(f"the analyses of a series must have the same [{key}], but number {number} differs")
        if config.observations.error_scale != first.observations.error_scale:
            raise InputError(
                f"the analyses of a series must have one observations.error_scale, but number {number} differs"
            )
    regions = math.ceil(REGIONS / len(configs))
    held = {"ensemble.memory_mb": first.ensemble.memory_mb or _HELD_MB} if len(configs) > 1 else {}
    return [TuningCase(world, changed_config(config, held), regions, Stopwatch(progress), opener) for config in configs]


def tune(
    world: World,
    configs: Sequence[Config],
    progress: Progress,
    factors: Sequence[float],
    opener: Opener = open_files,
) -> Tuned:
    """Collective, for one analysis or a series. The curves have each setting times each of the `factors`."""
    config = configs[0]
    cases = _open_cases(world, configs, progress, opener)
    offered = sum(case.offered for case in cases)
    cases = [case for case in cases if len(case.rows)]
    sampled = [(case, *each) for case in cases for each in zip(*case.samples(), strict=True)]
    samples = [sample for _, sample, _ in sampled]
    places = max((len(sample.starts) for sample in samples), default=0)
    if places < FEWEST:
        raise InputError(f"`tune` hides places in turn, and needs assimilated observations at {FEWEST}, not {places}")
    regions = list(map(DenseRegion, samples))
    settings = Settings(config, cases[0], regions)
    steps = itertools.count()
    expected = 3 * MOST_EVALUATIONS
    search = Search(
        world,
        regions,
        settings.start(),
        lambda: progress("search", min(next(steps), expected - 1), expected),
    )
    for (case, _, positions), region in zip(sampled, search.regions, strict=True):
        case.is_scored[positions[region.is_gross]] = False

    slopes = Slopes(search, [case.height[positions] for case, _, positions in sampled], settings.with_free_slopes())
    values = _best_values(search, settings, slopes)
    more = dict(settings.height_slopes(slopes.by_type))
    if settings.is_free("observations.outlier_sigma"):
        sigma = search.outlier_sigma(values, config.observations.outlier_sigma)
        more |= {} if sigma == config.observations.outlier_sigma else {"observations.outlier_sigma": sigma}
    least = search.error(values)
    curves = {
        key: {f: error / least for f, error in zip(factors, search.curve(values, unknown.names, factors), strict=True)}
        for key, unknown in settings.unknowns(values).items()
    }
    progress("search", expected, expected)

    trials = _Trials(cases, config, progress)
    before = trials.run({}, "as given")
    changes, after = _try_out(trials, settings, values, more, before)
    is_better = _error_beside(after, before) < 1
    if not is_better:
        changes, after, curves = {}, before, {}
    shares = search.analysis_shares(values if is_better else settings.start())
    changes, after = _with_honest_errors(trials, settings, changes, after, shares)
    by_variable = _spread_factors(after, settings.variables, shares) if settings.is_free("inflation.posterior") else {}
    if by_variable:
        # Nothing is known of the other variables' spread, so for them the new factor on the prior is undone.
        other = 1 / values[INFLATION] if is_better else 1.0
        changes = {**changes, **settings.posterior_inflation(dict.fromkeys(settings.variables, other) | by_variable)}
        bounded = [name for name, factor in by_variable.items() if name in config.bounds and factor > _MUCH_INFLATION]
        if bounded:
            warn(
                f"the wider posterior of {listing(bounded)} may be clipped to its bounds, which moves the mean; "
                "if only the mean matters, add 'inflation.posterior' to tune.fixed"
            )
        after = after._replace(spread=after.spread * [by_variable.get(name, other) for name in after.variable])
    _warn_of_negative_members(after, config)
    return Tuned(
        changes, _scores(before, after), curves, len(search.kind), offered, int(search.is_gross.sum()), is_better
    )
