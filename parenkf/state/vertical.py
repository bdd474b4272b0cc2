"""Finding the levels of a variable, and the pressure or height that they stand for."""

import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from parenkf.config import schema as settings
from parenkf.errors import InputError, suggestion, warn
from parenkf.geometry.axis import is_monotonic
from parenkf.numerics.arrays import Array
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.fields import Formula, Vertical

Terms = Mapping[str, Array]
_PLAIN = re.compile(
    r"(n|n_|i|p|o|model_|pressure_|nvert)?(lev(el)?s?|z|k|depth|height|alt(itude)?|sigma|eta|layers?|pres(sure)?|pfull"
    r"|phalf|isobaric\w*|bottom_top|soil_layers|s_rho|s_w|hybrid)(_\w+|p1|[tuvwli])?",
    re.I,
)
_DOWNWARD = re.compile(r"depth|soil|^z_?[tlw]$|olevel", re.I)


def _sigma(t: Terms) -> Array:
    return t.get("ptop", 0) + t["sigma"] * (t["ps"] - t.get("ptop", 0))


def _hybrid(t: Terms) -> Array:
    return (t["ap"] if "ap" in t else t["a"] * t["p0"]) + t["b"] * t["ps"]


def _ocean_g1(t: Terms) -> Array:
    stretch = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["C"]
    return stretch + t["eta"] * (1 + stretch / t["depth"])


def _ocean_g2(t: Terms) -> Array:
    stretch = (t["depth_c"] * t["s"] + t["depth"] * t["C"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * stretch


def _ln_pressure(t: Terms) -> Array:
    return t["p0"] * np.exp(-t["lev"])


def _hybrid_height(t: Terms) -> Array:
    return t["a"] + t["b"] * t["orog"]


def _ocean_sigma(t: Terms) -> Array:
    return t["eta"] + t["sigma"] * (t["depth"] + t["eta"])


# CF, appendix D. They are named functions, since they travel to other ranks.
_PARAMETRIC: dict[str, tuple[str, Callable[[Terms], Array]]] = {
    "atmosphere_sigma_coordinate": ("pressure", _sigma),
    "atmosphere_hybrid_sigma_pressure_coordinate": ("pressure", _hybrid),
    "atmosphere_ln_pressure_coordinate": ("pressure", _ln_pressure),
    "atmosphere_hybrid_height_coordinate": ("length", _hybrid_height),
    "ocean_sigma_coordinate": ("length", _ocean_sigma),
    "ocean_s_coordinate_g1": ("length", _ocean_g1),
    "ocean_s_coordinate_g2": ("length", _ocean_g2),
}


def is_vertical(dim: str, catalog: Catalog, told: settings.Grid) -> bool:
    if told.vertical_dimension:
        return dim in told.vertical_dimension
    if (axis := catalog.get(dim)) and (
        axis.text("axis").upper() == "Z" or {"positive", "formula_terms"} & set(axis.attrs)
    ):
        return True
    return bool(_PLAIN.fullmatch(dim) or (axis and units.quantity_of(axis.text("units")) == "pressure"))


def find_vertical(variable: Variable, dim: str, catalog: Catalog, told: settings.Grid) -> Vertical:
    size = variable.shape[variable.dims.index(dim)]
    listed = [catalog[name] for name in variable.text("coordinates").split() if name in catalog]
    axes = [axis for axis in (catalog.get(dim), *listed) if axis and axis.dims == (dim,)]
    axis = next((axis for axis in axes if is_monotonic(axis.values)), None)
    formula = _told_formula(size, catalog, told) or next(filter(None, (_cf_formula(a, catalog) for a in axes)), None)
    if axis is None:
        if axes and not formula:
            raise InputError(f"the levels in {axes[0].name} neither rise nor fall throughout, or lack a value")
        return Vertical(dim, np.arange(1.0, size + 1), "", "", numbered=True, formula=formula)
    quantity = "" if formula and "formula_terms" in axis.attrs else units.quantity_of(axis.text("units"))
    downward = axis.text("positive").lower() == "down" or ("positive" not in axis.attrs and bool(_DOWNWARD.search(dim)))
    return Vertical(dim, axis.values, axis.text("units"), quantity, False, downward, formula)


def _cf_formula(axis: Variable, catalog: Catalog) -> Formula | None:
    terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", axis.text("formula_terms")))
    name = axis.text("standard_name")
    if name not in _PARAMETRIC:
        name = "atmosphere_hybrid_sigma_pressure_coordinate" if {"b", "ps"} <= set(terms) else name
    if not terms or name not in _PARAMETRIC:
        return None
    quantity, evaluate = _PARAMETRIC[name]
    constants, fields = {}, {}
    for term, source in terms.items():
        if source not in catalog:
            warn(f"the formula_terms of {axis.name} name {source}, which is absent; only its own values can be used")
            return None
        if set(catalog[source].long_dims) <= set(axis.dims) and term not in ("ps", "eta", "orog"):
            constants[term] = units.to_si(catalog[source].values.squeeze(), catalog[source].text("units"))
        else:
            fields[term] = source
    try:
        evaluate(dict.fromkeys(terms, np.ones(1)))
    except KeyError as missing:
        raise InputError(f"the formula_terms of {axis.name} lack the term {missing}") from None
    return Formula(quantity, constants, fields, evaluate)


def _scaled_sum(scale: float, terms: Terms) -> Array:
    return scale * sum(terms.values())  # type: ignore[return-value]


def _told_formula(levels: int, catalog: Catalog, told: settings.Grid) -> Formula | None:
    key, names = ("thickness", [told.thickness]) if told.thickness else ("vertical", told.vertical)
    for name in names:
        if name not in catalog:
            raise InputError(f"grid.{key}: no variable {name!r}; {suggestion(name, catalog)}")
    if not names:
        return None
    first = catalog[names[0]]
    sizes = [size for dim, size in zip(first.dims, first.shape, strict=True) if is_vertical(dim, catalog, told)]
    if not sizes:
        raise InputError(f"grid.{key}: {first.name} has no vertical dimension; set grid.vertical_dimension")
    if abs(sizes[0] - levels) > (0 if told.thickness else 1):
        return None  # other levels altogether, such as soil beneath an atmosphere
    declared = told.vertical_units or first.text("units")
    if not (quantity := units.quantity_of(declared)):
        raise InputError(
            f"grid.{key}: {first.name} is in {declared or 'no units'}, not a pressure or a length; "
            "set grid.vertical_units, and grid.vertical_scale to convert (1/9.81 for geopotential)"
        )
    # Terms reach a formula in SI where their own units are known; told units replace those.
    scale = told.vertical_scale * float(units.to_si(1.0, declared) / units.to_si(1.0, first.text("units")))
    return Formula(quantity, {}, {n: n for n in names}, functools.partial(_scaled_sum, scale), bool(told.thickness))
