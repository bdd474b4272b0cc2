"""CF's parametric vertical coordinates (appendix D): levels whose pressure or height is a formula."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.fields import Formula

Terms = Mapping[str, Array]  # in SI units, with levels on the last axis


class UnusableFormula(ValueError):
    """Why the levels' pressure or height is not known. It matters only to what is placed by one."""


def _ln_pressure(t: Terms) -> Floats:
    return t["p0"] * np.exp(-t["lev"])


def _sigma(t: Terms) -> Floats:
    return t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"])


def _hybrid(t: Terms) -> Floats:
    return t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"]


def _hybrid_from_logarithm(t: Terms) -> Floats:
    return _hybrid({**t, "ps": np.exp(t["ps"])})


def _hybrid_height(t: Terms) -> Floats:
    return t["a"] + t["b"] * t["orog"]


def _sleve(t: Terms) -> Floats:
    return t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]


def _ocean_sigma(t: Terms) -> Floats:
    return t["eta"] + t["sigma"] * (t["depth"] + t["eta"])


def _ocean_s(t: Terms) -> Floats:
    s = t["s"]
    b = t["b"]
    a = np.where(t["a"] == 0, 1e-8, t["a"])  # in the limit the stretching is s itself
    stretch = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretch


def _ocean_g1(t: Terms) -> Floats:
    stretch = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return stretch + t["eta"] * (1 + stretch / t["depth"])


def _ocean_g2(t: Terms) -> Floats:
    stretch = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * stretch


def _ocean_sigma_z(t: Terms) -> Floats:
    """Since CF 1.9 a level lacks either its sigma or its zlev. Before, the first `nsigma` were sigma levels."""
    sigma, zlev = np.broadcast_arrays(t["sigma"], t["zlev"])
    is_sigma = np.isnan(zlev)
    if not (is_sigma | np.isnan(sigma)).any():
        is_sigma = np.arange(sigma.shape[-1]) < t["nsigma"]
    return np.where(is_sigma, t["eta"] + sigma * (np.minimum(t["depth_c"], t["depth"]) + t["eta"]), zlev)


def _ocean_double_sigma(t: Terms) -> Floats:
    sigma = t["sigma"]
    z1 = t["z1"]
    z2 = t["z2"]
    join = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(2 * t["a"] / (z1 - z2) * (t["depth"] - t["href"]))
    return np.where(np.arange(sigma.shape[-1]) < t["k_c"], sigma * join, join + (sigma - 1) * (t["depth"] - join))


class _Form(NamedTuple):
    evaluate: Callable[[Terms], Array]  # a named function, since it travels to other ranks
    quantity: str
    with_units: str  # the terms that are pressures or lengths, as the result is
    numbers: str  # the others
    needed: str  # the terms without which, taken as zero, the levels would collapse


_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_FORMS = {
    "atmosphere_ln_pressure_coordinate": _Form(_ln_pressure, "pressure", "p0", "lev", "p0 lev"),
    "atmosphere_sigma_coordinate": _Form(_sigma, "pressure", "ps ptop", "sigma", "sigma ps"),
    _HYBRID: _Form(_hybrid, "pressure", "ap p0 ps", "a b", ""),
    "atmosphere_hybrid_height_coordinate": _Form(_hybrid_height, "length", "a orog", "b", "a"),
    "atmosphere_sleve_coordinate": _Form(_sleve, "length", "ztop zsurf1 zsurf2", "a b1 b2", "a ztop"),
    "ocean_sigma_coordinate": _Form(_ocean_sigma, "length", "eta depth", "sigma", "sigma depth"),
    "ocean_s_coordinate": _Form(_ocean_s, "length", "eta depth depth_c", "s a b", "s depth"),
    "ocean_s_coordinate_g1": _Form(_ocean_g1, "length", "eta depth depth_c", "s c", "s depth"),
    "ocean_s_coordinate_g2": _Form(_ocean_g2, "length", "eta depth depth_c", "s c", "s depth"),
    "ocean_sigma_z_coordinate": _Form(_ocean_sigma_z, "length", "eta depth depth_c zlev", "sigma nsigma", "depth"),
    "ocean_double_sigma_coordinate": _Form(
        _ocean_double_sigma, "length", "depth z1 z2 href", "sigma a k_c", "sigma depth z1 z2 k_c"
    ),
}
_LOGARITHM_OF_PS = "lnsp"  # of the pressure in Pa; ECMWF's model levels come with this alone
_OF_EACH_MEMBER = ("ps", "eta")  # even in a model of one column


def is_parametric(axis: Variable) -> bool:
    """Return whether a vertical coordinate is one of CF's appendix D."""
    return "formula_terms" in axis.attrs or axis.text("standard_name") in _FORMS


def _form_of(axis: Variable, terms: Mapping[str, str]) -> _Form:
    name = axis.text("standard_name").replace("/general", "")  # FVCOM writes ocean_sigma/general_coordinate
    if name in _FORMS:
        return _FORMS[name]
    is_nameless = not name.endswith("_coordinate")  # CDO writes "hybrid_sigma_pressure"
    if is_nameless and {"b", "ps"} <= set(terms) <= {"a", "ap", "b", "p0", "ps"}:
        return _FORMS[_HYBRID]
    raise UnusableFormula(f"{axis.name} has the standard_name {name!r}, whose formula is not known")


def _scale_to_si(term: str, source: Variable, form: _Form) -> float:
    given = source.text("units")
    if term not in form.with_units.split() or given == "1" or not units.is_stated(given):
        return 1.0
    if units.quantity_of(given) != form.quantity:
        raise UnusableFormula(f"its term {source.name} is in {given!r}, which is no {form.quantity}")
    return float(units.to_si(1.0, given))


def _by_level(source: Variable, axis: Variable) -> Floats:
    values = source.values.astype(float).ravel()
    numbers = axis.values.ravel()
    if len(values) in (1, len(numbers)):
        return values
    if np.isin(numbers, np.arange(1, len(values) + 1)).all():  # CDO keeps all coefficients beside a few of the levels
        return values[numbers.astype(int) - 1]
    raise UnusableFormula(f"its term {source.name} has {len(values)} values for {len(numbers)} levels")


def _named_terms(axis: Variable, catalog: Catalog) -> dict[str, str]:
    terms = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", axis.text("formula_terms"))}
    if not terms:
        raise UnusableFormula(f"{axis.name} has no formula_terms")
    if "ps" in terms and terms["ps"] not in catalog and _LOGARITHM_OF_PS in catalog:
        terms["ps"] = _LOGARITHM_OF_PS
    absent = set(terms.values()) - set(catalog)
    if absent:
        raise UnusableFormula(f"the formula_terms of {axis.name} name {min(absent)}, which is absent")
    return terms


def _check_hybrid(terms: dict[str, str], axis: Variable, catalog: Catalog) -> None:
    if "a" in terms and "ap" not in terms and units.quantity_of(catalog[terms["a"]].text("units")) == "pressure":
        terms["ap"] = terms.pop("a")
    if "ap" in terms:
        terms.pop("a", None)
    for factor, partner in (("a", "p0"), ("b", "ps")):
        if factor in terms and partner not in terms:
            raise UnusableFormula(f"the formula_terms of {axis.name} have {factor} but no {partner}")


def parametric_formula(axis: Variable, catalog: Catalog, horizontal_dims: tuple[str, ...]) -> Formula:
    """The formula of a coordinate that `is_parametric`. A term that is left out is zero."""
    terms = _named_terms(axis, catalog)
    form = _form_of(axis, terms)
    known = f"{form.with_units} {form.numbers}".split()
    surplus = set(terms) - set(known)
    if surplus:
        raise UnusableFormula(f"the formula_terms of {axis.name} have {min(surplus)}, which its formula has not")
    lacking = set(form.needed.split()) - set(terms)
    if lacking:
        raise UnusableFormula(f"the formula_terms of {axis.name} lack the term {min(lacking)}")
    if form is _FORMS[_HYBRID]:
        _check_hybrid(terms, axis, catalog)
        if terms.get("ps") == _LOGARITHM_OF_PS:
            form = form._replace(evaluate=_hybrid_from_logarithm, with_units="ap p0")
    constants: dict[str, Floats] = {term: np.zeros(1) for term in known if term not in terms}
    fields = {}
    scales = {}
    for term, name in terms.items():
        source = catalog[name]
        scale = _scale_to_si(term, source, form)
        if len(source.long_dims) > 1 or set(source.long_dims) & set(horizontal_dims) or term in _OF_EACH_MEMBER:
            fields[term] = name
            scales[term] = scale
        else:
            constants[term] = scale * _by_level(source, axis)
    return Formula(form.quantity, constants, fields, form.evaluate, scales)
