"""Settings that cannot go together, each refused by name."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from msgspec import structs

from parenkf.config.tables import MOST_PARAMETERS, PLACEHOLDERS, Config, Covariance, Filter, Observations, Parameter
from parenkf.errors import InputError
from parenkf.methods.registry import names_of


def _check_options(settings: Filter) -> None:
    for option in settings.changed_options():
        if option not in settings.scheme.options and not option.idle(settings):
            takers = names_of(lambda method, option=option: option in method.options)  # type: ignore[misc]
            raise InputError(f"filter.{option.name} is for {takers}, not filter.method = {settings.method!r}")
        if reason := option.conflict(settings):
            raise InputError(f"filter.{option.name} = {getattr(settings, option.name)!r} cannot be used: {reason}")


def _of_operational_settings(config: Config) -> list[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    localization = config.localization
    ensemble = config.ensemble
    method = config.filter.scheme
    named = f"filter.method = {config.filter.method!r}"
    added = "[covariance]" if config.covariance.sd else "ensemble.static"
    acts_at_once = config.filter.sub_ensembles > 1 or config.filter.correlated == "batch"
    return [
        (
            localization.sampling_error_correction and (not method.serial or acts_at_once),
            "localization.sampling_error_correction is for serial filters with one gain for each observation, "
            f"not {named}{' with filter.correlated = batch' if config.filter.correlated == 'batch' else ''}",
        ),
        (
            localization.sampling_error_correction and (localization.stride > 1 or config.adds_covariance),
            "localization.sampling_error_correction is for each value's own sample correlation, "
            f"so it cannot be used with localization.stride or {added}",
        ),
        (
            localization.adaptive_threshold and not method.serial,
            f"localization.adaptive_threshold is for serial filters; with {named} set localization.max_observations",
        ),
        (
            localization.max_observations and method.serial,
            f"localization.max_observations is for local filters; with {named} set localization.adaptive_threshold",
        ),
        *(
            (getattr(localization, key) and not localization.horizontal, f"localization.{key} needs a cutoff")
            for key in ("adaptive_threshold", "max_observations", "cutoff_file")
        ),
        (
            bool(localization.cutoff_file) != bool(localization.cutoff_variable),
            "set localization.cutoff_file and localization.cutoff_variable together",
        ),
        (ensemble.static and not ensemble.static_weight, "ensemble.static needs ensemble.static_weight"),
        (
            (ensemble.static or config.adds_covariance)
            and (method.ranked or method.static or config.filter.sub_ensembles > 1),
            f"{added} adds covariance to the members' one Kalman gain, which {named} has not",
        ),
        (
            ensemble.recentre and (method.static or config.inflation.only_updated),
            "ensemble.recentre moves the whole ensemble, against inflation.only_updated and the method 'enoi'",
        ),
        (
            method.probits and (config.observations.correlations or config.filter.priors == "recomputed"),
            f"{named} ranks each observation's own prior, so it takes no observations.correlations or "
            "filter.priors = 'recomputed'",
        ),
        (
            config.output.influence and config.filter.priors == "recomputed",
            "output.influence cannot be used with filter.priors = 'recomputed'",
        ),
    ]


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


def _of_model_space(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    localization = config.localization
    modes = localization.vertical_modes
    if not modes:
        return
    yield modes > 1 and modes % 1, "localization.vertical_modes is a whole number, or a share of the variance below 1"
    yield not localization.vertical_cutoff, "localization.vertical_modes needs localization.vertical_cutoff"
    yield (
        not config.filter.scheme.reduced_gain,
        f"localization.vertical_modes is for {names_of(lambda method: bool(method.reduced_gain))}, "
        f"not filter.method = {config.filter.method!r}",
    )
    others = {
        "localization.vertical_cutoffs": localization.vertical_cutoffs,
        "ensemble.static or [covariance]": config.adds_covariance,
        "output.influence": config.output.influence,
        "output.impact": config.output.impact,
    }
    for name, is_set in others.items():
        yield is_set, f"localization.vertical_modes cannot be used with {name}"


def _of_correlation(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    localization = config.localization
    others = {
        "localization.stride": localization.stride > 1,
        "localization.vertical_modes": localization.vertical_modes,
        "localization.max_observations": localization.max_observations,
        "localization.sampling_error_correction": localization.sampling_error_correction,
        "inflation.adaptive": config.inflation.adaptive,
        "filter.priors = 'recomputed'": config.filter.priors == "recomputed",
        "filter.correlated = 'batch'": config.filter.correlated == "batch",
        "ensemble.static or [covariance]": config.adds_covariance,
        "output.influence": config.output.influence,
        "output.impact": config.output.impact,
    }
    for name, is_set in others.items():
        yield is_set and localization.correlation, f"localization.correlation cannot be used with {name}"


def _of_biases(observations: Observations) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    yield observations.biases_from and not observations.biases, "observations.biases_from needs observations.biases"
    for kind, bias in observations.biases.items():
        yield not bias.sd, f"observations.biases.{kind}.sd must name `constant`, or a further column"
        yield bias.start.keys() - bias.sd.keys(), f"observations.biases.{kind}.start names a term that its sd does not"


def _of_scores(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    cycle = config.cycle
    yield cycle.save_members and not cycle.save_every, "cycle.save_members needs cycle.save_every"
    yield (
        cycle.burn_in and config.twin and config.twin.burn_in not in (0, cycle.burn_in),
        "set cycle.burn_in or twin.burn_in, not both",
    )
    yield (
        cycle.leads > 1 and config.model.command,
        "cycle.leads above 1 needs a model that runs in memory; with model.command, set cycle.save_members, and "
        "score a run from each set of members with observations.evaluate",
    )
    if config.output.impact:
        yield (
            not config.observations.has_verifying,
            "output.impact is measured at observations that are not assimilated; set observations.withhold",
        )
        yield config.observations.correlations, "output.impact cannot be used with observations.correlations"
        yield (
            config.filter.scheme.static or config.adds_covariance,
            "output.impact takes the gain from the members' posterior, so it cannot be used with the method 'enoi', "
            "ensemble.static or [covariance]",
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


def _of_parameter(name: str, own: Parameter, config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule."""
    setting = f"parameters.{name}"
    pairs = [(own.mean, own.sd), (own.median, own.factor), (own.low, own.high)]
    yield (
        not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name),
        f"parameters: {name!r} must begin with a letter, and have only letters, digits and _",
    )
    yield name in (*PLACEHOLDERS, "iteration"), f"{setting}: that name is taken by a placeholder; choose another"
    yield (
        sorted(pair.count(None) for pair in pairs) != [0, 2, 2],
        f"{setting} needs mean and sd, or median and factor, or low and high",
    )
    yield own.low is not None and own.high is not None and own.low >= own.high, f"{setting}.low must be below its high"
    yield config.twin and own.truth is None, f"a twin needs {setting}.truth"


def _of_transformed(config: Config) -> Iterator[tuple[object, str]]:
    """(whether it is broken, the message) for each rule of the parameters and the logarithms."""
    ensemble = config.ensemble
    yield (
        len(config.parameters) > MOST_PARAMETERS,
        f"[parameters] takes at most {MOST_PARAMETERS:,}; keep more in the members' files, as ensemble.parameters",
    )
    for name, own in config.parameters.items():
        yield from _of_parameter(name, own, config)
    for key in ("members", "parameter_values"):
        yield getattr(ensemble, key) and not config.parameters, f"ensemble.{key} needs [parameters]"
    yield config.parameters and config.model.name, "the built-in models take no [parameters]"
    others: dict[str, object] = {
        f"filter.method = {config.filter.method!r}": config.filter.scheme.static,
        "ensemble.static or [covariance]": config.adds_covariance,
        "filter.priors = 'recomputed'": config.filter.priors == "recomputed",
        "localization.vertical_modes": config.localization.vertical_modes,
    }
    for name, is_set in others.items():
        yield is_set and config.parameters, f"[parameters] cannot be used with {name}"
    for name, is_set in (others | {"ensemble.recentre": ensemble.recentre}).items():
        yield is_set and ensemble.logarithms, f"ensemble.logarithms cannot be used with {name}"
    for name in ensemble.logarithms:
        yield name in config.followers, f"{name} is in [dependent], so it cannot be in ensemble.logarithms"


def check_combinations(config: Config) -> None:
    """Refuse the first combination that cannot work."""
    filter_ = config.filter
    localization = config.localization
    inflation = config.inflation
    observations = config.observations
    model = config.model
    grid = config.grid
    cycle = config.cycle
    method = config.filter.scheme
    named = f"filter.method = {filter_.method!r}"
    local_form = names_of(lambda other: other.local and other.equations is method.equations)
    spread_changed = inflation.adaptive or inflation.rtps or inflation.rtpp or inflation.additive or filter_.rotate
    listed = config.ensemble.variables + config.ensemble.auxiliary
    rules: list[tuple[object, str]] = [
        (len(set(listed)) < len(listed), "ensemble.variables and ensemble.auxiliary name a variable twice"),
        (
            localization.cutoff and localization.cutoff_km,
            "set localization.cutoff_km (on the sphere) or localization.cutoff, not both",
        ),
        (
            not method.local and localization.active,
            f"{named} is global and takes no [localization]; its local form is {local_form}",
        ),
        (
            filter_.priors == "recomputed" and not method.serial,
            f"filter.priors = 'recomputed' needs a serial filter, not {named}",
        ),
        (
            filter_.priors == "recomputed" and observations.correlations,
            "filter.priors = 'recomputed' cannot be used with observations.correlations",
        ),
        (
            filter_.correlated == "batch" and method.serial and not method.batch_equations,
            f"{named} has no equations for a batch, so it needs filter.correlated = 'transform'",
        ),
        (
            inflation.adaptive and filter_.correlated == "batch",
            "inflation.adaptive learns from one observation at a time; use filter.correlated = 'transform'",
        ),
        (not filter_.perturb and not method.perturbed, f"filter.perturb has no meaning with {named}"),
        (
            config.ensemble.background and not method.static,
            f"ensemble.background is for {names_of(lambda other: other.static)}, not {named}",
        ),
        (
            method.static and (spread_changed or inflation.prior != 1 or inflation.posterior != 1),
            f"the ensemble of {filter_.method!r} is static, so it takes no [inflation] or filter.rotate; "
            "scale it by filter.alpha",
        ),
        (
            method.static and (cycle.smoother_lag or config.noise.sd),
            f"{filter_.method!r} forecasts a single state, so it takes no cycle.smoother_lag or [noise]",
        ),
        (
            inflation.only_updated and (filter_.rotate or inflation.additive),
            "filter.rotate and inflation.additive act on the whole state, against inflation.only_updated",
        ),
        (
            localization.vertical_coordinate == "log-pressure" and localization.surface_level == 0,
            "localization.surface_level = 0 has no logarithm; give the surface's pressure in Pa, or 'ground'",
        ),
        (localization.stride > 1 and not localization.horizontal, "localization.stride needs a cutoff"),
        (
            localization.stride > 1 and inflation.adaptive,
            "inflation.adaptive learns from each value's regressions, so it cannot be used with localization.stride",
        ),
        (inflation.file and not inflation.adaptive, "inflation.file needs inflation.adaptive = true"),
        (inflation.limits[0] > inflation.limits[1], "inflation.limits must be [lowest, highest]"),
        ((inflation.sd_floor or 0) > inflation.sd, "inflation.sd_floor is above inflation.sd"),
        (observations.thin and observations.average, "set observations.thin or observations.average, not both"),
        (
            observations.average and (observations.correlations or observations.precomputed),
            "observations.average cannot be used with observations.correlations or observations.precomputed",
        ),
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
        (
            config.ensemble.memory_mb and cycle.smoother_lag,
            "cycle.smoother_lag keeps past ensembles in memory, against ensemble.memory_mb",
        ),
    ]
    for table in ("bounds", "sum_bounds"):
        limits = getattr(config, table).items()
        rules += [(not low <= high, f"{table}.{name} must be [lowest, highest]") for name, (low, high) in limits]
    for name, others in config.ratio_bounds.items():
        for other, (low, high) in others.items():
            rules.append((not low <= high or name == other, f"ratio_bounds.{name}.{other} must be [lowest, highest]"))
    _check_options(filter_)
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
    for broken, message in [
        *rules,
        *_of_operational_settings(config),
        *_of_covariance(config.covariance),
        *_of_model_space(config),
        *_of_correlation(config),
        *_of_biases(observations),
        *_of_scores(config),
        *_of_dependents(config),
        *_of_transformed(config),
    ]:
        if broken:
            raise InputError(message)


def check_calibration(config: Config) -> None:
    """Refuse the settings that `cycle` takes, and `calibrate` does not."""
    cycle = config.cycle
    output = config.output
    reasons: dict[str, dict[str, object]] = {
        "runs every member, and needs each to give the same run from the same start": {
            f"filter.method = {config.filter.method!r}": config.filter.scheme.static,
            "[noise]": config.noise.sd,
        },
        "updates the start of the window from observations at their own times": {
            f"cycle.timing = {cycle.timing!r}": cycle.timing != "4d",
            "filter.priors = 'recomputed'": config.filter.priors == "recomputed",
            "localization.vertical_modes": config.localization.vertical_modes,
            "ensemble.static or [covariance]": config.adds_covariance,
            "ensemble.recentre": config.ensemble.recentre,
        },
        "has one window, of observations from files": {
            "[twin]": config.twin,
            "inflation.adaptive": config.inflation.adaptive,
            "observations.biases": config.observations.biases,
            **{f"cycle.{key}": getattr(cycle, key) for key in ("smoother_lag", "save_every", "leads", "burn_in")},
            **{f"parameters.{name}.least_spread": own.least_spread for name, own in config.parameters.items()},
        },
        "uses each observation several times": {
            f"output.{key}": getattr(output, key) for key in ("influence", "impact", "increments")
        },
    }
    for reason, settings in reasons.items():
        for name in (name for name, is_set in settings.items() if is_set):
            raise InputError(f"`calibrate` {reason}, so it cannot be used with {name}")


def check_arguments(config: Config, supplied: Collection[str]) -> None:
    """The same rules for `parenkf.analyze`, whose `supplied` arguments take the place of settings that name files."""
    tables = {
        "precomputed": "observations",
        "correlations": "observations",
        "static": "ensemble",
        "recentre": "ensemble",
    }
    if config.ensemble.static_weight and "static" not in supplied:
        raise InputError("`static` and the setting ensemble.static_weight go together")
    for name in supplied:
        table = structs.replace(getattr(config, tables[name]), **{name: [name] if name == "static" else Path(name)})
        config = structs.replace(config, **{tables[name]: table})
    try:
        check_combinations(config)
    except InputError as error:
        settings = "|".join(f"{table}.{name}" for name, table in tables.items())
        raise InputError(re.sub(rf"({settings})\b", lambda found: f"`{found[0].split('.')[1]}`", str(error))) from None
