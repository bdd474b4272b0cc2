"""Settings that do not fit the members: refused where the result would be wrong, and warned of where they are idle."""

from collections.abc import Iterator

from msgspec.structs import asdict

from parenkf.config.tables import Config
from parenkf.errors import InputError, listing, suggestion, warn, warn_of_idle_setting
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Schema
from parenkf.state.units import is_a_direction


def _check_names(schema: Schema, config: Config) -> None:
    named = {
        "bounds": config.bounds,
        "sum_bounds": config.sum_bounds,
        "ratio_bounds": [name for variable, others in config.ratio_bounds.items() for name in (variable, *others)],
        **{f"dependent.{name}": [name, *dependent.of] for name, dependent in config.followers.items()},
        "ensemble.parameters": config.ensemble.parameters,
        "ensemble.logarithms": config.ensemble.logarithms,
        "noise.sd": config.noise.sd,
        "covariance.sd": config.covariance.sd,
        **{f"inflation.{key}": value for key, value in asdict(config.inflation).items() if isinstance(value, dict)},
        "localization.updates": [name for names in config.localization.updates.values() for name in names],
    }
    for setting, names in named.items():
        for name in names:
            if name in config.parameters and setting in ("ensemble.logarithms", "noise.sd", "covariance.sd"):
                raise InputError(f"{setting}: {name!r} is in [parameters], which says how it varies")
            if name not in schema.names and name not in config.parameters:
                raise InputError(f"{setting}: {name!r} is not in ensemble.variables; {suggestion(name, schema.names)}")
    for key in ("missing", "mask", "wet_levels"):
        given = getattr(config.ensemble, key)
        unknown = given.keys() - schema.by_name.keys() if isinstance(given, dict) else set()
        if unknown:
            name = min(unknown)
            raise InputError(f"ensemble.{key}: {name!r} is not among the variables; {suggestion(name, schema.by_name)}")


def _check_noise(schema: Schema, config: Config) -> None:
    for field in schema.fields:
        if field.is_noise and field.base_name in config.ensemble.logarithms:
            raise InputError(f"noise.sd could make {field.base_name} negative, which is in ensemble.logarithms")


def _check_ties(schema: Schema, config: Config) -> None:
    """Variables that are worked out from each other must have the same columns, and values that match up."""
    ties: list[tuple[str, str, str, str]] = [
        (f"dependent.{name}", name, other, dependent.rule)
        for name, dependent in config.followers.items()
        for other in dependent.of
    ]
    ties += [
        (f"ratio_bounds.{name}", name, other, "") for name, ratios in config.ratio_bounds.items() for other in ratios
    ]
    for setting, name, other_name, rule in ties:
        field, other = schema.by_name[name], schema.by_name[other_name]
        depth, other_depth = (one.layers * one.levels for one in (field, other))
        is_of_columns = rule in ("sum", "depth-mean")
        depths_fit = depth == 1 if is_of_columns else other_depth in (1, depth)
        # ROMS keeps three time levels of a mean current, and two of the current itself.
        times, other_times = (one.planes // (one.layers * one.levels) for one in (field, other))
        times_fit = times == other_times or (rule == "depth-mean" and not (field.times or field.is_history))
        if field.grid is not other.grid or not (times_fit and depths_fit):
            wanted = "one value in each" if is_of_columns else "as many values in each, unless that has only one"
            raise InputError(
                f"{setting}: {name} {field.dims} must lie on the columns and times of {other_name} {other.dims}, "
                f"with {wanted}"
            )


def _check_positions(schema: Schema, config: Config, catalog: Catalog) -> None:
    localization = config.localization
    named = config.grid.lon or config.grid.x
    if not localization.horizontal:
        return
    for field in schema.fields:
        loose = field.snapshot == 1 or field.base_name in config.ensemble.parameters
        if field.grid.space is None and (schema.space is None or not loose):
            shapes = listing(
                f"{name} {dict(zip(catalog[name].dims, catalog[name].shape, strict=True))}" for name in named
            )
            raise InputError(
                f"a cutoff is set, but no coordinates were found for {field.name} "
                f"{dict(zip(field.dims, field.shape, strict=True))}{f', which {shapes} cannot give' if named else ''}. "
                "Name them in grid.lon and grid.lat (or grid.x and grid.y), or their file in grid.file; "
                "list what lies nowhere in ensemble.parameters"
            )
    spherical = bool(schema.space and schema.space.spherical)
    if localization.cutoff and spherical:
        raise InputError("the grid is on the sphere: set localization.cutoff_km, not localization.cutoff")
    if localization.cutoff_km and not spherical:
        raise InputError("the grid is a line or plane: set localization.cutoff, in the units of its coordinates")


def _check_covariance(schema: Schema, config: Config) -> None:
    covariance = config.covariance
    for name in covariance.sd:
        space = schema.by_name[name].grid.space
        if space is None:
            raise InputError(f"covariance.sd.{name}: a formula needs positions, and none were found for {name}")
        if space.spherical and covariance.length:
            raise InputError("the grid is on the sphere: set covariance.length_km, not covariance.length")
        if not space.spherical and covariance.length_km:
            raise InputError("the grid is a line or plane: set covariance.length, in the units of its coordinates")


def _idle(schema: Schema, config: Config, catalog: Catalog) -> Iterator[tuple[str, str]]:
    """Each setting that has no effect on these members, and why."""
    grid = config.grid
    fields = schema.by_name.values()
    spherical = bool(schema.space and schema.space.spherical)
    dims = {dim for field in fields for dim in field.dims}
    terms = {
        name
        for field in fields
        if field.vertical and field.vertical.formula
        for name in field.vertical.formula.fields.values()
    }
    masks = {field.mask.name for field in fields if field.mask}
    used = {*schema.coordinates, *schema.by_name, *masks}
    if config.covariance.vertical_length and all(schema.by_name[name].levels == 1 for name in config.covariance.sd):
        yield "covariance.vertical_length", "no variable in covariance.sd has levels"
    noisy = [schema.by_name[name] for name in config.noise.sd]
    unplaced = [field.name for field in noisy if field.grid.space is None and field.size > 1]
    if config.noise.length and unplaced:
        yield "noise.length", f"[grid] names no coordinates for {listing(unplaced)}, whose noise is then white"
    if config.noise.vertical_correlation and noisy and all(field.levels == 1 for field in noisy):
        yield "noise.vertical_correlation", "no variable in noise.sd has levels; see grid.vertical_dimension"
    if grid.period and spherical:
        yield "grid.period", "the grid is on the sphere"
    if grid.radians is not None and not spherical:
        yield "grid.radians", "no longitudes and latitudes were found"
    for key in ("lon", "x"):
        given = getattr(grid, key)
        if given and not used.intersection(given):
            yield f"grid.{key}", f"no variable lies at {listing(given)}"
    if grid.time_level_dimension and not dims.intersection(grid.time_level_dimension):
        yield "grid.time_level_dimension", f"no variable has {listing(grid.time_level_dimension)}"
    for name in config.dependent.keys() - catalog.keys():
        yield f"dependent.{name}", "the members have no such variable"
    absent = set(grid.vertical_dimension) - dims
    if absent:
        yield "grid.vertical_dimension", f"no variable has {listing(sorted(absent))}"
    if grid.time_dimension and grid.time_dimension not in dims:
        yield "grid.time_dimension", f"no variable has {grid.time_dimension}"
    named = grid.thickness or next(iter(grid.vertical), None)
    if named and named not in terms:
        yield f"grid.{'thickness' if grid.thickness else 'vertical'}", f"no variable has the levels of {named}"
    in_file = {name for name, variable in catalog.items() if variable.file.is_grid}
    if in_file and not in_file & used and not any(field.horizontal.derived for field in fields):
        yield "grid.file", "nothing in it fits the variables, or the members' own coordinates say the same"
    for key in ("mask", "wet_levels"):
        given = getattr(config.ensemble, key)
        unused = set(given) - masks
        if isinstance(given, list) and unused:
            yield f"ensemble.{key}", f"{listing(sorted(unused))} fits none of the variables"
    observed = config.observations.by_function or config.observations.quantities or config.model.python
    if config.localization.surface_level is not None and not observed and all(field.vertical for field in fields):
        yield "localization.surface_level", "every variable has levels"


def check_settings(schema: Schema, config: Config, catalog: Catalog) -> None:
    """Refuse or warn, once the members' variables are known."""
    _check_names(schema, config)
    _check_noise(schema, config)
    _check_ties(schema, config)
    _check_positions(schema, config, catalog)
    for field in schema.fields:
        if field.stored and is_a_direction(field.attrs):
            warn(
                f"{field.name} is a direction, and the mean of 359° and 1° would be 180°; "
                "analyse its eastward and northward components in its place"
            )
    _check_covariance(schema, config)
    for setting, reason in _idle(schema, config, catalog):
        warn_of_idle_setting(setting, reason)
