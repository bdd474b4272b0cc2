"""The errors that `init` proposes for weather observations whose files give none.

They are NCEP's, as DART publishes them in observations/obs_converters/obs_error/ncep_obs_err_mod.f90. Levels at which
that table is linear are left out.
"""

from parenkf.config.tables import ErrorProfile
from parenkf.observations.readers.archives.reports import ALOFT, AT_THE_SURFACE, type_of

SOURCE = "NCEP's table, as in DART's ncep_obs_err_mod"


def _by_pressure(errors: dict[float, float]) -> ErrorProfile:
    return ErrorProfile([float(level) for level in errors], list(errors.values()), "hPa")


_SONDE_TEMPERATURE = _by_pressure(
    {10: 1.5, 30: 1.0, 50: 0.9, 75: 0.8, 100: 0.8, 200: 1.2, 250: 1.2, 300: 0.9, 350: 0.8, 850: 0.8, 900: 0.9}
    | {950: 1.1, 1000: 1.2}
)
_TEMPERATURE: dict[str, float | ErrorProfile] = {
    **dict.fromkeys(("RADIOSONDE", "DROPSONDE"), _SONDE_TEMPERATURE),
    **dict.fromkeys(("AIRCRAFT", "ACARS"), _by_pressure({800: 1.0, 1000: 1.47})),
    **dict.fromkeys(("LAND_SFC", "METAR", "MARINE_SFC"), 2.5),
}
_WIND: dict[str, float | ErrorProfile] = {
    "RADIOSONDE": _by_pressure(
        {100: 2.1, 200: 2.7, 250: 3.2, 400: 2.6, 450: 2.3, 500: 2.1, 650: 1.8, 700: 1.6, 800: 1.6, 850: 1.5}
        | {950: 1.5, 1000: 1.4}
    ),
    "DROPSONDE": _by_pressure({50: 2.7, 100: 2.5, 300: 3.4, 500: 2.8, 700: 2.4}),
    "PROFILER": _by_pressure({10: 3.77, 50: 2.81, 100: 1.99, 200: 1.69, 400: 1.52, 500: 1.57, 700: 1.89, 1000: 2.01}),
    "SAT": _by_pressure({250: 5.0, 300: 4.6, 400: 4.0, 450: 3.0, 500: 2.1, 550: 2.0, 750: 1.8}),
    **dict.fromkeys(("AIRCRAFT", "ACARS", "MARINE_SFC"), 2.5),
    **dict.fromkeys(("LAND_SFC", "METAR"), 3.5),
}
_PRESSURE = {"LAND_SFC": 100.0, "METAR": 100.0, "MARINE_SFC": 160.0, "RADIOSONDE": 200.0, "DROPSONDE": 200.0}
_EVERY_PLATFORM = (*ALOFT, *AT_THE_SURFACE)

# By type, in the units of `archives.reports.UNITS`
ERRORS: dict[str, float | ErrorProfile] = {
    type_of(platform, measurement): error
    for measurements, by_platform in (
        (("TEMPERATURE", "VIRTUAL_TEMPERATURE"), _TEMPERATURE),
        (("U_WIND_COMPONENT", "V_WIND_COMPONENT"), _WIND),
        (("PRESSURE", "ALTIMETER", "SEA_LEVEL_PRESSURE"), _PRESSURE),
        (("RELATIVE_HUMIDITY",), dict.fromkeys(_EVERY_PLATFORM, 20.0)),
        (("DEWPOINT",), dict.fromkeys(_EVERY_PLATFORM, 3.0)),  # which is those 20 % in nearly saturated air
    )
    for measurement in measurements
    for platform, error in by_platform.items()
}
