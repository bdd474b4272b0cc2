"""A GRIB message's values. It stores each as a reference value plus a whole number of steps."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.storage.formats.grib_handle import Handle

MOST_BITS = 24
_MISSING = 3e38  # the library's own mark is 9999, which may be a value
_SLACK = 1e-3  # of a step, for the round-off in values that were decoded


def values_in(handle: Handle) -> Floats:
    """Return the values, with NaN for missing."""
    handle.set(missingValue=_MISSING)
    values = handle.array("values")
    values[values >= _MISSING * (1 - 1e-6)] = np.nan
    return values


class Rounded(NamedTuple):
    """New values that a message can hold exactly, with so many bits."""

    values: Floats
    bits: int
    step: float


def rounded_for(handle: Handle, old: Floats, new: Floats) -> Rounded:
    """Round the `new` values to whole steps from the message's `old` ones.

    So a value that has not changed stays as it is. None is rounded beyond the range of the new values, so bounds hold.
    """
    lowest, highest = np.nanmin(new), np.nanmax(new)
    bits = handle.get("bitsPerValue", 0)
    if handle.get("packingType", "") == "grid_ieee" or lowest == highest:
        return Rounded(new, bits or MOST_BITS, 0.0)
    most_bits = max(bits, MOST_BITS)
    finest = 2.0 ** math.ceil(math.log2((highest - lowest) / (2**most_bits - 1)))
    decimals = handle.get("decimalScaleFactor", 0)
    step = 2.0 ** handle.get("binaryScaleFactor", 0) / 10.0**decimals
    if np.nanmin(old) == np.nanmax(old) and not decimals:  # a constant field states no precision
        step = finest
    step *= 2.0 ** max(math.ceil(math.log2(finest / step)), 0)
    origin = np.nanmin(old)
    first, last = math.ceil((lowest - origin) / step - _SLACK), math.floor((highest - origin) / step + _SLACK)
    steps = np.rint((new - origin) / step).clip(min(first, last), last)
    needed = max(last - first, 1).bit_length()
    is_complex = "complex" in handle.get("packingType", "")  # its `bitsPerValue` is that of a group, and not of a value
    return Rounded(origin + step * steps, needed if is_complex else max(bits, needed), step)


def packed(handle: Handle, values: Floats, bits: int) -> bytes:
    """Return the message with these values, for which the library finds a new range."""
    is_missing = np.isnan(values)
    if handle.get("packingType", "") != "grid_ieee":
        handle.set(bitsPerValue=bits)
    handle.set(missingValue=_MISSING)
    if is_missing.any() and not handle.get("bitmapPresent", 0):  # complex packing has marks of its own
        handle.set(bitmapPresent=1)
    handle.eccodes.codes_set_values(handle.handle, np.where(is_missing, _MISSING, values).ravel())
    return handle.content()
