"""Sea water's temperature in situ, by TEOS-10, for millions of values.

`gsw` iterates for each value, which takes many times as long as interpolating it. In the open ocean a polynomial
through `gsw`'s values serves instead, and is within 5e-6 K of them. Other water is left to `gsw` itself.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from parenkf.numerics.arrays import Floats

# Of absolute salinity (g/kg), temperature (°C) and pressure (dbar)
_OPEN_OCEAN = ((25.0, 42.0), (-3.0, 33.0), (0.0, 6500.0))
_DEGREES = (3, 6, 5)
_VALUES_AT_ONCE = 1 << 14  # so that the polynomial's partial sums stay in the cache


def _by_gsw(salinity: Floats, temperature: Floats, pressure: Floats, is_conservative: bool) -> Floats:
    import gsw

    if is_conservative:
        return np.asarray(gsw.t_from_CT(salinity, temperature, pressure))
    # In situ is the temperature that water from the surface would have at this pressure.
    return np.asarray(gsw.pt_from_t(salinity, temperature, 0, pressure))


@functools.cache
def _coefficients(is_conservative: bool) -> Floats:
    """By the powers of pressure, temperature and salinity. The polynomial meets `gsw` at Chebyshev's points."""
    axes = [
        low + (high - low) * (chebyshev.chebpts1(n + 1) + 1) / 2
        for (low, high), n in zip(_OPEN_OCEAN, _DEGREES, strict=True)
    ]
    salinity, temperature, pressure = np.meshgrid(*axes, indexing="ij")
    coefficients = _by_gsw(salinity, temperature, pressure, is_conservative)
    for nodes in axes:  # each pass turns the first axis from values to powers, and moves it to the end
        fitted = polynomial.polyfit(nodes, coefficients.reshape(len(nodes), -1), len(nodes) - 1)
        coefficients = np.moveaxis(fitted.reshape(coefficients.shape), 0, -1)
    return coefficients.T


def _horner(coefficients: Floats, x: Floats) -> Floats:
    """`polyval` along the first axis, but in place."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total


def in_situ(salinity: Floats, temperature: Floats, pressure: Floats, is_conservative: bool) -> Floats:
    """In °C, from absolute salinity and potential or conservative temperature, which are (members, observations).

    `pressure` is in dbar, and may be the same for all members.
    """
    coefficients = _coefficients(is_conservative)[..., None, None]
    arguments = np.broadcast_arrays(salinity, temperature, pressure)
    found: Floats = np.empty(arguments[0].shape)
    step = max(_VALUES_AT_ONCE // max(len(found), 1), 1)
    for first in range(0, found.shape[1], step):
        some = np.s_[..., first : first + step]
        at_this_pressure = _horner(coefficients, pressure[some])
        found[some] = _horner(_horner(at_this_pressure, temperature[some]), salinity[some])
    is_other_water = np.zeros(found.shape, bool)
    for values, (low, high) in zip(arguments, _OPEN_OCEAN, strict=True):
        is_other_water |= (values < low) | (values > high)
    salinity, temperature, pressure = (values[is_other_water] for values in arguments)
    found[is_other_water] = _by_gsw(salinity, temperature, pressure, is_conservative)
    return found
