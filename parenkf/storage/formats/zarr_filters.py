"""What a Zarr array's filters do to its values. None of them checks that a value fits."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats

_LOSSY = ("quantize", "bitround", "fixedscaleoffset", "astype", "zfp", "scale_offset", "cast_value", "delta")
_MAY_WRAP = ("fixedscaleoffset", "astype", "scale_offset", "cast_value", "delta")
_DIGITS_KEPT = 1e-3  # of the largest value, even by half precision


def _names_any(array: Any, words: tuple[str, ...]) -> bool:
    return any(word in str((array.filters, array.compressors)).lower() for word in words)


def is_lossy(array: Any) -> bool:
    """Return whether values may come back changed. Sums of the differences that Delta stores have round-off."""
    return _names_any(array, _LOSSY)


def may_wrap(array: Any) -> bool:
    """Return whether a value that is out of range would come back as quite another."""
    return _names_any(array, _MAY_WRAP)


def _settings(codec: Any) -> dict[str, Any]:
    """Return a filter's name as `id`, and its settings, in either version of Zarr."""
    if hasattr(codec, "get_config"):
        return dict(codec.get_config())
    described = codec.to_dict()
    return {**described.get("configuration", {}), "id": described["name"].removeprefix("numcodecs.")}


class FixedScale(NamedTuple):
    """The filter FixedScaleOffset, which stores (value - offset) * scale as an integer from `first` to `last`."""

    offset: float
    scale: float
    first: int
    last: int

    @staticmethod
    def of(array: Any) -> "FixedScale | None":
        """Return an array's first filter, if it is this one."""
        settings = _settings(array.filters[0]) if array.filters else {}
        if settings.get("id") != "fixedscaleoffset" or np.dtype(settings.get("astype") or float).kind not in "iu":
            return None
        codes = np.iinfo(settings["astype"])
        return FixedScale(settings["offset"], settings["scale"], codes.min, codes.max)

    def holds(self, lowest: float, highest: float) -> bool:
        """Return whether all values in this range have a code."""
        return all(self.first <= round((end - self.offset) * self.scale) <= self.last for end in (lowest, highest))

    def widened(self, lowest: float, highest: float) -> "FixedScale":
        """Return a packing for this range. If a move by whole steps will do, no stored value changes."""
        scale = math.copysign(min(abs(self.scale), (self.last - self.first - 4) / (highest - lowest or 1)), self.scale)
        steps = round(((lowest + highest) / 2 - self.offset) * scale - (self.first + self.last) / 2)
        return self._replace(offset=self.offset + steps / scale, scale=scale)

    def put_in(self, metadata: Any) -> Any:
        """Return an array's metadata with this packing as its first filter."""
        key = "filters" if metadata.zarr_format == 2 else "codecs"
        return dataclasses.replace(metadata, **{key: self._first_of(getattr(metadata, key))})

    def _first_of(self, codecs: tuple[Any, ...]) -> tuple[Any, ...]:
        first = codecs[0]
        if hasattr(first, "codecs"):  # shards have the filters within them
            return dataclasses.replace(first, codecs=self._first_of(first.codecs)), *codecs[1:]
        settings = {key: value for key, value in _settings(first).items() if key != "id"}
        return type(first)(**settings | {"offset": self.offset, "scale": self.scale}), *codecs[1:]


def survived(array: Any, wanted: Floats, stored: Floats) -> bool:
    """Return whether values were only rounded when they were stored. NaN stands for missing."""
    step = 0.0
    for settings in map(_settings, array.filters or ()):
        if np.dtype(settings.get("astype") or settings.get("encode_dtype") or float).kind in "iu":
            step = max(step, 1 / abs(settings.get("scale", 1)))
    largest = np.abs(wanted).max(initial=0, where=np.isfinite(wanted))
    return np.allclose(stored, wanted, rtol=0, atol=step + _DIGITS_KEPT * largest, equal_nan=True)
