"""Settings that can have no effect on these observations."""

from collections.abc import Iterable, Iterator

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import suggestion, warn, warn_of_idle_setting
from parenkf.numerics.arrays import Integers
from parenkf.observations.table import Level, Table

# For each setting that stands in for a column, why it is idle if no observation needs it.
_REASONS = {
    "max_qc": "no observation has a quality flag",
    "level_units": "no observation has a level without units",
    "error_sd": "the files give every error of {}",
    "units": "the files give the units of {}",
    "error_profiles": "the files give every error of {}",
}


def count_uses(table: Table) -> Integers:
    """(settings, types): the observations, as they were read, on which each of those settings can act."""
    has_no_units = np.array([not name for name in table.units.names], bool)
    needing = [
        ~np.isnan(table.qc),
        (table.level_kind == Level.NATIVE) & ~np.isnan(table.level),
        np.isnan(table.error_sd),
        has_no_units[table.units.code],
        np.isnan(table.error_sd),
    ]
    return np.array([np.bincount(table.kind.code[rows], minlength=len(table.kind.names)) for rows in needing])


def _by_type(config: Config) -> Iterator[tuple[str, Iterable[str]]]:
    for key in (
        "variables",
        "quantities",
        "operators",
        "proxies",
        "retrievals",
        "biases",
        "error_sd",
        "error_profiles",
        "error_scale",
        "units",
        "evaluate",
    ):
        yield f"observations.{key}", getattr(config.observations, key)
    yield "observations.height_slope", [name for name, slope in config.observations.height_slope.items() if slope]
    if isinstance(config.observations.withhold, dict):
        yield "observations.withhold", config.observations.withhold
    for key in ("cutoffs", "vertical_cutoffs", "updates"):
        yield f"localization.{key}", getattr(config.localization, key)


def warn_of_idle_settings(kinds: tuple[str, ...], observed: tuple[str, ...], uses: Integers, config: Config) -> None:
    """`observed` is what each type observes, and `uses` is from `count_uses`, over all observations."""
    if not kinds:
        return
    known = {*kinds, *observed} - {""}
    for setting, types in _by_type(config):
        for name in sorted(set(types) - known):
            warn(f"{setting} has no effect for {name!r}, since no observation has that type; {suggestion(name, known)}")
    for (key, reason), counts in zip(_REASONS.items(), uses, strict=True):
        given = getattr(config.observations, key)
        for name in given.keys() & known if isinstance(given, dict) else ():
            if not any(count for count, *names in zip(counts, kinds, observed, strict=True) if name in names):
                warn_of_idle_setting(f"observations.{key}.{name}", reason.format(name))
        if not isinstance(given, dict) and given is not None and not counts.any():
            warn_of_idle_setting(f"observations.{key}", reason)
