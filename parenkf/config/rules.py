"""Settings that are incomplete or contradict themselves. Features that cannot go together are in scheme/features.py."""

import inspect
import re
from collections.abc import Iterator

from parenkf.config.tables import (
    MOST_PARAMETERS,
    PLACEHOLDERS,
    Config,
    Covariance,
    Filter,
    Localization,
    Observations,
    Parameter,
)
from parenkf.errors import InputError
from parenkf.methods.registry import METHODS, names_of

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_TAKEN = (*PLACEHOLDERS, "iteration")


def _check_options(settings: Filter) -> None:
    method = settings.traits
    if settings.method not in METHODS:
        given = dict.fromkeys(method.asks_for) | settings.options
        try:
            inspect.signature(method.equations).bind(*[None] * (2 + method.serial), **given)
        except TypeError as error:
            raise InputError(f"filter.options do not suit filter.method = {settings.method!r}: {error}") from None
    elif settings.options:
        raise InputError(f"filter.options is for a method from another package, not {settings.method!r}")
    for option in settings.changed_options():
        if option not in settings.traits.options and not option.idle(settings):
            takers = names_of(lambda method, option=option: option in method.options)  # type: ignore[misc]
            raise InputError(f"filter.{option.name} is for {takers}, not filter.method = {settings.method!r}")
        if reason := option.conflict(settings):
            raise InputError(f"filter.{option.name} = {getattr(settings, option.name)!r} cannot be used: {reason}")


def _of_localization(localization: Localization) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    modes = localization.vertical_modes or 0
    yield (
        localization.cutoff and localization.cutoff_km,
        "set localization.cutoff_km (on the sphere) or localization.cutoff, not both",
    )
    yield localization.stride > 1 and not localization.horizontal, "localization.stride needs a cutoff"
    for key in ("adaptive_threshold", "max_observations", "cutoff_file"):
        yield getattr(localization, key) and not localization.horizontal, f"localization.{key} needs a cutoff"
    yield (
        bool(localization.cutoff_file) != bool(localization.cutoff_variable),
        "set localization.cutoff_file and localization.cutoff_variable together",
    )
    yield (
        localization.vertical_coordinate == "log-pressure" and localization.surface_level == 0,
        "localization.surface_level = 0 has no logarithm; give the surface's pressure in Pa, or 'ground'",
    )
    yield modes > 1 and modes % 1, "localization.vertical_modes is a whole number, or a share of the variance below 1"
    yield modes and not localization.vertical_cutoff, "localization.vertical_modes needs localization.vertical_cutoff"


def _of_covariance(covariance: Covariance) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    yield (
        covariance.length_km and covariance.length,
        "set covariance.length_km (on the sphere) or covariance.length, not both",
    )
    for name in covariance.sd:
        yield not covariance.length_of(name), f"covariance.sd.{name} needs a covariance.length_km, or length on a plane"
    for key in ("length_km", "length", "vertical_length") if covariance.sd else ():
        by_variable = getattr(covariance, key)
        for name in by_variable if isinstance(by_variable, dict) else ():
            yield name not in covariance.sd, f"covariance.{key} names {name!r}, which has no covariance.sd"


def _of_biases(observations: Observations) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    yield observations.biases_from and not observations.biases, "observations.biases_from needs observations.biases"
    for kind, bias in observations.biases.items():
        yield not bias.sd, f"observations.biases.{kind}.sd must name `constant`, or a further column"
        yield bias.start.keys() - bias.sd.keys(), f"observations.biases.{kind}.start names a term that its sd does not"


def _is_an_entry(name: str, wanted: object) -> bool:
    if isinstance(wanted, dict):
        is_range = name != "type" and bool(wanted) and wanted.keys() <= {"from", "to"}
        return is_range and not any(isinstance(end, dict | list) for end in wanted.values())
    values = wanted if isinstance(wanted, list) else [wanted]
    return bool(values) and not any(isinstance(value, dict | list) for value in values)


def _of_screening(observations: Observations) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    for key in ("reject_where", "withhold_where"):
        for number, rule in enumerate(getattr(observations, key), 1):
            yield not rule, f"rule {number} of observations.{key} is empty"
            for name, wanted in rule.items():
                yield (
                    not _is_an_entry(name, wanted),
                    f"rule {number} of observations.{key}: {name} must be a value, a list of values, "
                    "or a range such as { from = 1, to = 2 }",
                )
    for kind, profile in observations.error_profiles.items():
        yield (
            not len(set(profile.levels)) == len(profile.levels) == len(profile.sd),
            f"observations.error_profiles.{kind} needs one sd for each of its levels, and no level twice",
        )


def _of_scores(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    cycle = config.cycle
    yield cycle.save_members and not cycle.save_every, "cycle.save_members needs cycle.save_every"
    yield (
        cycle.burn_in and config.twin and config.twin.burn_in not in (0, cycle.burn_in),
        "set cycle.burn_in or twin.burn_in, not both",
    )
    yield (
        config.output.impact and not config.observations.has_verifying,
        "output.impact is measured at observations that are not assimilated; set observations.withhold",
    )


def _of_dependents(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    names = list(config.followers)
    for k, (name, dependent) in enumerate(config.followers.items()):
        is_moist = dependent.rule == "moist-theta"
        wanted = "a potential temperature and a mixing ratio" if is_moist else "one variable"
        yield len(dependent.of) != 1 + is_moist, f"dependent.{name}.of must name {wanted}"
        yield dependent.offset and not is_moist, f"dependent.{name}.offset is for the rule 'moist-theta'"
        yield set(dependent.of) & set(names[k:]), f"dependent.{name} must come after the variables that it follows"
        yield name in config.noise.sd, f"{name} is in [dependent], so it takes no noise.sd of its own"


def _of_forcing(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    yield (
        config.forcing and not (config.model.command and config.model.template),
        "[forcing] needs model.command and model.template",
    )
    for name, forcing in config.forcing.items():
        yield not (forcing.sd or forcing.factor), f'forcing."{name}" needs sd or factor'
        yield forcing.sd.keys() & forcing.factor.keys(), f'forcing."{name}" gives a variable both an sd and a factor'


def is_parameter_name(name: str) -> bool:
    """Return whether a name can stand in [parameters], and so in braces in a program's command."""
    return bool(_NAME.fullmatch(name)) and name not in _TAKEN


def _of_parameter(name: str, prior: Parameter, config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    setting = f"parameters.{name}"
    pairs = [(prior.mean, prior.sd), (prior.median, prior.factor), (prior.low, prior.high)]
    yield (
        not _NAME.fullmatch(name),
        f"parameters: {name!r} must begin with a letter, and have only letters, digits and _",
    )
    yield name in _TAKEN, f"{setting}: that name is taken by a placeholder; choose another"
    yield (
        sorted(pair.count(None) for pair in pairs) != [0, 2, 2],
        f"{setting} needs mean and sd, or median and factor, or low and high",
    )
    yield (
        prior.low is not None and prior.high is not None and prior.low >= prior.high,
        f"{setting}.low must be below its high",
    )
    yield config.twin and prior.truth is None, f"a twin needs {setting}.truth"


def _of_transformed(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule of the parameters and the logarithms."""
    ensemble = config.ensemble
    yield (
        len(config.parameters) > MOST_PARAMETERS,
        f"[parameters] takes at most {MOST_PARAMETERS:,}; keep more in the members' files, as ensemble.parameters",
    )
    for name, prior in config.parameters.items():
        yield from _of_parameter(name, prior, config)
    for key in ("members", "parameter_values"):
        yield getattr(ensemble, key) and not config.parameters, f"ensemble.{key} needs [parameters]"
    for name in ensemble.logarithms:
        yield name in config.followers, f"{name} is in [dependent], so it cannot be in ensemble.logarithms"


def check_rules(config: Config) -> None:
    """Refuse the first setting that is incomplete, or that contradicts another."""
    inflation = config.inflation
    observations = config.observations
    model = config.model
    grid = config.grid
    cycle = config.cycle
    listed = config.ensemble.variables + config.ensemble.auxiliary
    rules: list[tuple[object, str]] = [
        (len(set(listed)) < len(listed), "ensemble.variables and ensemble.auxiliary name a variable twice"),
        (config.ensemble.static and not config.ensemble.static_weight, "ensemble.static needs ensemble.static_weight"),
        (inflation.file and not inflation.adaptive, "inflation.file needs inflation.adaptive = true"),
        (inflation.limits[0] > inflation.limits[1], "inflation.limits must be [lowest, highest]"),
        ((inflation.sd_floor or 0) > inflation.sd, "inflation.sd_floor is above inflation.sd"),
        (observations.thin and observations.average, "set observations.thin or observations.average, not both"),
        (len(grid.lon) != len(grid.lat), "grid.lon and grid.lat must name as many variables each"),
        (grid.lon and grid.x, "set grid.lon and grid.lat, or grid.x and grid.y, not both"),
        (grid.y and len(grid.y) != len(grid.x), "grid.x and grid.y must name as many variables each"),
        (grid.vertical and grid.thickness, "set grid.vertical or grid.thickness, not both"),
        (
            sum(map(bool, (model.name, model.python, model.command))) > 1,
            "set one of model.name, model.python and model.command",
        ),
        (
            model.name and model.ranks_per_member > 1,
            "the built-in models run a member on one rank; model.ranks_per_member is for your own model",
        ),
        ((model.namelists or model.copy) and not model.template, "model.namelists and model.copy need model.template"),
        (
            model.time_levels > 1 and (model.name or config.ensemble.record == "all" or grid.time_level_dimension),
            "model.time_levels cannot be used with a built-in model, ensemble.record = 'all' or "
            "grid.time_level_dimension",
        ),
        (cycle.hours and cycle.steps, "set cycle.hours or cycle.steps, not both"),
        (config.forecast.hours and config.forecast.steps, "set forecast.hours or forecast.steps, not both"),
    ]
    for table in ("bounds", "sum_bounds"):
        limits = getattr(config, table).items()
        rules += [(not low <= high, f"{table}.{name} must be [lowest, highest]") for name, (low, high) in limits]
    for name, others in config.ratio_bounds.items():
        for other, (low, high) in others.items():
            rules.append((not low <= high or name == other, f"ratio_bounds.{name}.{other} must be [lowest, highest]"))
    _check_options(config.filter)
    doubled = observations.quantities.keys() & {*observations.variables, *observations.operators}
    if doubled:
        raise InputError(
            f"{min(doubled)} is in observations.quantities, and in observations.variables or operators; keep one"
        )
    doubled = observations.retrievals.keys() & {
        *observations.variables,
        *observations.operators,
        *observations.quantities,
    }
    if doubled:
        raise InputError(
            f"{min(doubled)} is in observations.retrievals, and in observations.variables, operators or quantities; "
            "keep one"
        )
    doubled = observations.proxies.keys() & {
        *observations.variables,
        *observations.operators,
        *observations.quantities,
        *observations.retrievals,
    }
    if doubled:
        raise InputError(f"{min(doubled)} is in observations.proxies, and has another H too; keep one")
    for broken, message in [
        *rules,
        *_of_localization(config.localization),
        *_of_covariance(config.covariance),
        *_of_biases(observations),
        *_of_screening(observations),
        *_of_scores(config),
        *_of_dependents(config),
        *_of_forcing(config),
        *_of_transformed(config),
    ]:
        if broken:
            raise InputError(message)
