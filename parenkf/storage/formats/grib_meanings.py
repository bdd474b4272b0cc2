"""What a GRIB message holds, in CF's attributes."""

from parenkf.storage.formats.grib_grids import has_winds_along_grid
from parenkf.storage.formats.grib_handle import Handle

_UNITS = {"(0 - 1)": "1", "Proportion": "1", "Fraction": "1", "Numeric": "1", "gpm": "m", "~": "", "unknown": ""}
# By cfgrib's name, for the parameters that ecCodes leaves without a standard name in some edition
_STANDARD_NAMES = {"u10": "eastward_wind", "v10": "northward_wind", "u100": "eastward_wind", "v100": "northward_wind"}
_STANDARD_NAMES |= {"t2m": "air_temperature", "d2m": "dew_point_temperature", "orog": "surface_altitude"}
_ALONG_THE_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
# What the air has at any height. Without a level, it would be taken for that at the ground.
_OF_THE_AIR = ("air_", "eastward_wind", "northward_wind", "wind_", "geopotential", "dew_", "specific_h", "relative_h")
_AT_THE_GROUND = ("surface", "meanSea")
_STATISTICS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}


def _standard_name(handle: Handle, has_levels: bool) -> str:
    name = _STANDARD_NAMES.get(handle.get("cfVarName", "")) or handle.get("cfName", "unknown")
    if name.startswith(_OF_THE_AIR) and not (has_levels or handle.get("typeOfLevel", "") in _AT_THE_GROUND):
        return ""  # such as the temperature of the tropopause
    return _ALONG_THE_GRID.get(name, name) if has_winds_along_grid(handle) else name


def _cell_methods(handle: Handle) -> str:
    statistic = _STATISTICS.get(handle.get("stepType", ""))
    if not statistic:
        return ""
    try:
        handle.set(stepUnits="m")
        minutes = handle.get("endStep", 0) - handle.get("startStep", 0)
    except handle.eccodes.GribInternalError:  # not every period is a number of minutes
        return ""
    return f"time: {statistic} (over {minutes / 60:g} hours)"


def attributes_of(handle: Handle, has_levels: bool) -> dict[str, str]:
    """Return the attributes of a message's variable. `has_levels` says whether that has a vertical coordinate."""
    units = handle.get("units", "")
    attrs = {
        "units": _UNITS.get(units, units),
        "long_name": handle.get("name", ""),
        "standard_name": _standard_name(handle, has_levels),
        "cell_methods": _cell_methods(handle),
    }
    return {key: text for key, text in attrs.items() if text not in ("", "unknown")}
