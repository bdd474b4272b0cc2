"""The features that cannot go together, and why. No other place refuses a pair of settings.

docs/combinations.md is made from these tables, and tests/scheme/test_pairs.py tries every other pair.
"""

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.methods.registry import Method, names_of


class Feature(NamedTuple):
    """Something that a user can turn on."""

    name: str
    is_on: Callable[[Config], object]

    def name_in(self, config: Config) -> str:
        """Return its name in a message."""
        return self.name


class Methods(NamedTuple):
    """The feature of choosing any method that passes a test."""

    test: Callable[[Method], object]

    def is_on(self, config: Config) -> object:
        """Return whether the config's method is among them."""
        return self.test(config.filter.traits)

    def name_in(self, config: Config) -> str:
        """Return the setting, for a message."""
        return f"filter.method = {config.filter.method!r}"


class Conflict(NamedTuple):
    """A feature, those that it cannot be used with, and the reason."""

    feature: Feature
    others: tuple[Feature | Methods, ...]
    reason: str


def _setting(name: str) -> Feature:
    return Feature(name, attrgetter(name))


def _any_of(*features: Feature) -> Callable[[Config], object]:
    return lambda config: any(feature.is_on(config) for feature in features)


RECOMPUTED = Feature("filter.priors = 'recomputed'", lambda config: config.filter.priors == "recomputed")
BATCHES = Feature("filter.correlated = 'batch'", lambda config: config.filter.correlated == "batch")
UNPERTURBED = Feature("filter.perturb = false", lambda config: not config.filter.perturb)
ROTATION = _setting("filter.rotate")
LOCALIZATION = Feature("[localization]", attrgetter("localization.active"))
STRIDE = Feature("localization.stride", lambda config: config.localization.stride > 1)
MODES = _setting("localization.vertical_modes")
VERTICAL_CUTOFFS = _setting("localization.vertical_cutoffs")
SAMPLING_ERROR = _setting("localization.sampling_error_correction")
THRESHOLD = _setting("localization.adaptive_threshold")
CAP = _setting("localization.max_observations")
CORRELATION = _setting("localization.correlation")
PRIOR = Feature("inflation.prior", lambda config: config.inflation.prior != 1)
POSTERIOR = Feature("inflation.posterior", lambda config: config.inflation.posterior != 1)
RTPS = _setting("inflation.rtps")
RTPP = _setting("inflation.rtpp")
ADAPTIVE = _setting("inflation.adaptive")
ADDITIVE = _setting("inflation.additive")
ONLY_UPDATED = _setting("inflation.only_updated")
STATIC = Feature("ensemble.static", attrgetter("ensemble.static_weight"))
FORMULA = Feature("[covariance]", attrgetter("covariance.sd"))
BACKGROUND = _setting("ensemble.background")
RECENTRE = _setting("ensemble.recentre")
LOGARITHMS = _setting("ensemble.logarithms")
PARAMETERS = Feature("[parameters]", attrgetter("parameters"))
LEAST_SPREAD = Feature(
    "a parameter's least_spread", lambda config: any(prior.least_spread for prior in config.parameters.values())
)
CORRELATED_ERRORS = _setting("observations.correlations")
PRECOMPUTED = _setting("observations.precomputed")
AVERAGE = _setting("observations.average")
BIASES = _setting("observations.biases")
INFLUENCE = _setting("output.influence")
IMPACT = _setting("output.impact")
INCREMENTS = _setting("output.increments")
NOISE = Feature("[noise]", attrgetter("noise.sd"))
SMOOTHER = _setting("cycle.smoother_lag")
LEADS = Feature("cycle.leads above 1", lambda config: config.cycle.leads > 1)
AT_THE_END = Feature("cycle.timing other than '4d'", lambda config: config.cycle.timing != "4d")
TWIN = Feature("[twin]", attrgetter("twin"))
REPLACEMENT = _setting("model.replace_failed")
BUILT_IN = _setting("model.name")
CALIBRATE = Feature("`calibrate`", attrgetter("calibrate"))
SERIES = Feature("[series]", attrgetter("series.by"))
RECOMPUTED_HYBRID = Feature(
    "recomputed priors in a hybrid", lambda config: RECOMPUTED.is_on(config) and _any_of(STATIC, FORMULA)(config)
)

SERIAL = Methods(lambda method: method.serial)
NOT_SERIAL = Methods(lambda method: not method.serial)
SEVERAL_GAINS = Methods(lambda method: method.has_sub_ensembles)
ONE_STATE = Methods(lambda method: method.static)
ON_PROBITS = Methods(lambda method: method.probits)
_NO_KALMAN_GAIN = Methods(lambda method: method.ranked), SEVERAL_GAINS, ONE_STATE
_OF_A_LONG_RUN = (_setting(f"cycle.{key}") for key in ("smoother_lag", "save_every", "leads", "burn_in"))

CONFLICTS = (
    Conflict(
        LOCALIZATION, (Methods(lambda method: not method.local),), "it is global; the ETKF's local form is 'letkf'"
    ),
    Conflict(RECOMPUTED, (NOT_SERIAL,), "only a serial filter has priors that change on the way"),
    Conflict(RECOMPUTED, (CORRELATED_ERRORS,), "a mixture of observations has no interpolation of its own"),
    Conflict(RECOMPUTED, (ON_PROBITS,), "that method ranks each observation's own prior"),
    Conflict(CORRELATED_ERRORS, (ON_PROBITS,), "that method ranks each observation's own prior"),
    Conflict(
        BATCHES,
        (Methods(lambda method: method.serial and not method.batch_equations),),
        "that method has no equations for a batch, so it needs filter.correlated = 'transform'",
    ),
    Conflict(
        BATCHES,
        (ADAPTIVE, SAMPLING_ERROR, CORRELATION),
        "that takes one observation at a time; use filter.correlated = 'transform'",
    ),
    Conflict(UNPERTURBED, (Methods(lambda method: not method.perturbed),), "that method perturbs nothing"),
    Conflict(
        SAMPLING_ERROR, (NOT_SERIAL, SEVERAL_GAINS), "it is for serial filters with one gain for each observation"
    ),
    Conflict(SAMPLING_ERROR, (STRIDE, STATIC, FORMULA), "it corrects each value's own correlation among the members"),
    Conflict(SAMPLING_ERROR, (CORRELATION,), "each is a way to doubt a weak correlation; choose one"),
    Conflict(THRESHOLD, (NOT_SERIAL,), "it is for serial filters; set localization.max_observations"),
    Conflict(CAP, (SERIAL,), "it is for local filters; set localization.adaptive_threshold"),
    Conflict(CORRELATION, (STRIDE, MODES), "each value takes observations of its own, so a column has no one update"),
    Conflict(
        MODES,
        (Methods(lambda method: not method.reduced_gain),),
        f"it is for {names_of(lambda method: bool(method.reduced_gain))}",
    ),
    Conflict(MODES, (VERTICAL_CUTOFFS,), "the modes are those of one vertical cutoff"),
    Conflict(STATIC, _NO_KALMAN_GAIN, "it adds covariance to the members' one Kalman gain, which that method has not"),
    Conflict(FORMULA, _NO_KALMAN_GAIN, "it adds covariance to the members' one Kalman gain, which that method has not"),
    Conflict(BACKGROUND, (Methods(lambda method: not method.static),), "it is the state that 'enoi' updates"),
    *(
        Conflict(feature, (ONE_STATE,), "that method's ensemble is static; scale it by filter.alpha")
        for feature in (PRIOR, POSTERIOR, RTPS, RTPP, ADAPTIVE, ADDITIVE, ROTATION)
    ),
    *(
        Conflict(feature, (ONE_STATE,), "that method forecasts and updates a single state")
        for feature in (RECENTRE, LOGARITHMS, PARAMETERS, NOISE, SMOOTHER, IMPACT, CALIBRATE)
    ),
    Conflict(ONLY_UPDATED, (ROTATION, ADDITIVE, RECENTRE), "that acts on the whole state"),
    Conflict(RECOMPUTED_HYBRID, (LOGARITHMS, PARAMETERS), "a static state has no mean to undo a transform about"),
    Conflict(AVERAGE, (CORRELATED_ERRORS, PRECOMPUTED), "those belong to the observations as they were read"),
    Conflict(IMPACT, (CORRELATED_ERRORS,), "observations with correlated errors have no impact of their own"),
    Conflict(PARAMETERS, (BUILT_IN,), "the built-in models take no [parameters]"),
    Conflict(LEADS, (REPLACEMENT,), "a forecast that has failed cannot be scored at later leads"),
    Conflict(CALIBRATE, (NOISE,), "it needs each member to give the same run from the same start"),
    Conflict(
        CALIBRATE,
        (AT_THE_END, RECOMPUTED, MODES, STATIC, FORMULA, RECENTRE),
        "it updates the start of the window from observations at their own times",
    ),
    Conflict(
        CALIBRATE,
        (TWIN, ADAPTIVE, BIASES, LEAST_SPREAD, *_OF_A_LONG_RUN),
        "it has one window, of observations from files",
    ),
    Conflict(CALIBRATE, (INFLUENCE, IMPACT, INCREMENTS), "it uses each observation several times"),
    Conflict(
        SERIES,
        (ADAPTIVE, BIASES, BACKGROUND, RECENTRE, CALIBRATE, _setting("cycle.count"), _setting("model.history")),
        "its analyses are independent, and all have the same prior",
    ),
    Conflict(SERIES, (CORRELATED_ERRORS,), "errors could be correlated between its analyses"),
    Conflict(
        SERIES,
        (INFLUENCE, IMPACT, INCREMENTS, _setting("output.hx"), _setting("output.obs_seq")),
        "it keeps only the mean and the spread of each analysis",
    ),
)


def conflicts_in(config: Config) -> Iterator[str]:
    """Yield a message for each pair of features that are on, and cannot go together."""
    for feature, others, reason in CONFLICTS:
        for other in others if feature.is_on(config) else ():
            if other.is_on(config):
                yield f"{feature.name} cannot be used with {other.name_in(config)}: {reason}"


def refuse_conflicts(config: Config) -> None:
    """Refuse the first of them."""
    for message in conflicts_in(config):
        raise InputError(message)
