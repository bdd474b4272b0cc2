"""Which of a member's variables are its state, as `parenkf init` proposes it."""

import re
from collections.abc import Sequence

import numpy as np

from parenkf.state.catalog import Catalog, Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.coordinates import is_latitude, is_longitude
from parenkf.state.units import is_a_direction

_FIXED_NAMES = re.compile(
    r"\w*(mask|bnds|bounds)\w*|wet(_\w)?|lsm|sft[lo]f|xland|landfrac|[tu]?area\w*|cell_area|d[xy]\w{0,2}|e[123][tuvf]"
    r"|mapfac\w*|p[mn]|angle\w?|(cos|sin)alpha|f|coriolis|hgt|orog|topo\w*|terrain|phis|bathy\w*|deptho|km[tu]",
    re.I,
)
_FIXED_STANDARD_NAMES = re.compile(
    r"_mask|cell_area|land_area|sea_area|surface_altitude|surface_geopot|sea_floor_depth"
)
_REFERENCES = ("coordinates", "bounds", "cell_measures", "grid_mapping", "ancillary_variables")


def _looks_fixed(variable: Variable) -> bool:
    by_name = _FIXED_NAMES.fullmatch(variable.name) or _FIXED_STANDARD_NAMES.search(variable.text("standard_name"))
    return bool(by_name or is_longitude(variable) or is_latitude(variable) or "flag_values" in variable.attrs)


def _differs(first: Variable, other: Variable) -> bool:
    """Judged by one plane from the middle, so that little is read."""
    if first.shape != other.shape or not first.read_box or not other.read_box:
        return True
    box = tuple(slice(size // 2, size // 2 + 1) for size in first.shape[:-2]) + (slice(None),) * len(first.shape[-2:])
    values = first.read_box(box)
    is_blank = not (np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf))  # it may differ elsewhere
    return (is_blank and len(first.long_dims) > 2) or not np.array_equal(values, other.read_box(box), equal_nan=True)


def state_variables(member: Catalog, convention: Convention, files: Sequence[Catalog]) -> list[str]:
    """Return the variables that the convention names; or else those that vary in `files`, but for masks, metrics and
    terrain.
    """
    known = [name for name in convention.state if name in member]
    if known:
        return known
    helpers = {word for variable in member.values() for key in _REFERENCES for word in variable.text(key).split()}
    names = [name for name, v in member.items() if v.long_dims and v.dims != (name,) and name not in helpers]
    names = [name for name in names if not (_looks_fixed(member[name]) or is_a_direction(member[name].attrs))]
    names = [name for name in names if not member[name].problem]
    varying = []
    for name in names:
        holders = [file[name] for file in files if name in file]
        if _differs(holders[0], holders[-1]) or _differs(holders[0], holders[len(holders) > 1]):
            varying.append(name)
    return varying or names
