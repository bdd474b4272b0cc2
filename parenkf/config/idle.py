"""Settings that can have no effect beside the others, whatever the files hold."""

from collections.abc import Iterator
from typing import Any

from parenkf.config.tables import Config, Section
from parenkf.errors import warn_of_idle_setting


def _changed(section: Section, *keys: str) -> Iterator[str]:
    defaults = type(section)()
    return (key for key in keys if getattr(section, key) != getattr(defaults, key))


def warn_of_idle_settings(config: Config) -> None:
    """Warn of each that differs from its default, and is not used."""
    localization = config.localization
    inflation = config.inflation
    filter_ = config.filter
    model = config.model
    inflates = inflation.adaptive or any(_changed(inflation, "prior", "posterior", "rtps", "rtpp"))
    is_random = (
        "generator" in filter_.traits.asks_for
        or filter_.draws_perturbations
        or filter_.rotate
        or config.noise.sd
        or config.forcing
        or config.cycle.count
        or config.parameters
    )
    # (whether they are idle, their table, their keys, the reason)
    rules: list[tuple[object, str, str, Any]] = [
        (
            not (localization.vertical or localization.vertical_modes or config.covariance.vertical_length),
            "localization",
            "vertical_coordinate surface_level",
            "no vertical_cutoff is set",
        ),
        (
            not (localization.horizontal or localization.vertical_cutoff or localization.vertical),
            "localization",
            "taper",
            "no cutoff is set",
        ),
        (not inflation.adaptive, "inflation", "initial sd sd_floor damping limits", "inflation.adaptive is not set"),
        (not (inflates or config.bounds), "inflation", "only_updated", "nothing is inflated"),
        *((option.idle(filter_), "filter", option.name, option.idle(filter_)) for option in filter_.changed_options()),
        (not filter_.traits.serial, "filter", "correlated", f"{filter_.method} takes all observations at once"),
        (
            not (filter_.traits.serial or inflation.adaptive),
            "observations",
            "order",
            f"{filter_.method} takes all at once",
        ),
        (not config.covariance.sd, "covariance", "length_km length vertical_length", "no covariance.sd is set"),
        (not localization.horizontal, "observations", "order", "no horizontal cutoff is set"),
        (not is_random, "filter", "seed", f"{filter_.method} draws no random numbers"),
        (
            not (config.grid.vertical or config.grid.thickness),
            "grid",
            "vertical_scale vertical_units",
            "no grid.vertical is set",
        ),
        (
            not config.noise.sd,
            "noise",
            "length decorrelation vertical_correlation time_unit estimate",
            "no noise.sd is set",
        ),
        (
            not model.command,
            "model",
            "template input output launcher retries replace_failed increment stdin before carry keep first_step",
            "no model.command is set",
        ),
        (
            not config.observations.quantities,
            "observations",
            "max_terrain_difference mean_dynamic_topography",
            "no observations.quantities are set",
        ),
        (
            # `tune` looks for the ground by itself.
            not (config.observations.quantities or "surface_altitude" in config.ensemble.standard_names.values()),
            "ensemble",
            "standard_names",
            "no observations.quantities are set",
        ),
        (not model.python, "model", "batch", "no model.python is set"),
        (model.name != "lorenz96", "model", "size forcing", "the model is not 'lorenz96'"),
        (
            model.name != "held-suarez",
            "model",
            "truncation levels step_seconds diffusion precision",
            "the model is not 'held-suarez'",
        ),
    ]
    for is_idle, table, keys, reason in rules:
        for key in _changed(getattr(config, table), *keys.split()) if is_idle else ():
            warn_of_idle_setting(f"{table}.{key}", reason)
