"""Named arrays with dimensions and attributes: what a netCDF file, an xarray Dataset or a model holds."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import warn
from parenkf.numerics.arrays import Array

TILE = "tile"  # the dimension along which the files of a cubed sphere's faces are stacked


class File(NamedTuple):
    """What is known of the file that a variable is in."""

    path: Path | None = None
    attrs: Mapping[str, Any] = {}
    texts: Mapping[str, str] = {}  # its short character variables, such as a date
    is_grid: bool = False  # it is from `grid.file`
    tiles: int = 1
    unlimited: frozenset[str] = frozenset()  # the dimensions that can grow


@dataclass
class Variable:
    """A named array whose values are read when they are first asked for."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    load: Callable[[], Array]  # unpacked, with NaN for missing
    stored_as: tuple[str, tuple[str, ...]] | None = None  # its name and dimensions in its file, if those differ
    read_box: Callable[[tuple[slice, ...]], Array] | None = None  # a part of `load`; it can travel to other ranks
    file: File = File()
    problem: str = ""  # why its values cannot be used, as a message

    @staticmethod
    def of(name: str, dims: tuple[str, ...], values: Any, /, **attrs: Any) -> "Variable":
        """One that is already in memory."""
        array = np.asarray(values)
        return Variable(name, dims, array.shape, attrs, lambda: array)

    @functools.cached_property
    def values(self) -> Array:
        """All of them, unpacked, with NaN for missing."""
        return self.load()

    @property
    def long_dims(self) -> tuple[str, ...]:
        """The dimensions that are not singletons."""
        return tuple(dim for dim, size in zip(self.dims, self.shape, strict=True) if size != 1)

    def text(self, attribute: str) -> str:
        """An attribute, or nothing."""
        return str(self.attrs.get(attribute, "")).strip()

    @property
    def axis(self) -> str:
        """X, Y, Z or T, where CF's attribute or FMS's says so."""
        return (self.text("axis") or self.text("cartesian_axis")).upper()

    def size_of(self, dim: str) -> int:
        """The length of one of its dimensions."""
        return self.shape[self.dims.index(dim)]

    def on(self, dims: Mapping[str, str]) -> "Variable":
        """Return this variable with some dimensions renamed."""
        return replace(self, dims=tuple(dims.get(dim, dim) for dim in self.dims), load=lambda: self.values)

    def declaring(self, **attrs: Any) -> "Variable":
        """Return this variable with more attributes."""
        return replace(self, attrs={**self.attrs, **attrs})

    def at(self, dim: str, index: int) -> "Variable":
        """One entry along a dimension, which stays as a singleton."""
        box = tuple(slice(index, index + 1) if name == dim else slice(None) for name in self.dims)
        values = self.read_box(box) if self.read_box else self.values[box]
        return Variable(self.name, self.dims, values.shape, self.attrs, lambda: values, file=self.file)


Catalog = dict[str, Variable]


def catalog_of(*variables: Variable) -> Catalog:
    """Return a catalog of these variables, by name."""
    return {variable.name: variable for variable in variables}


# Attributes that would change what the stored numbers mean, with CF's name for each. Only CF's are read.
_LOOKALIKES = {
    "scale_factor": ("scale", "scalefactor", "slope", "scaling_factor"),
    "add_offset": ("offset", "addoffset", "intercept"),
    "_FillValue": ("fillvalue", "_fillvalue", "fill_value", "missingvalue", "missing_data", "nodata", "bad_value"),
    "units": ("unit",),
}


def warn_of_unread_attributes(name: str, attrs: Mapping[str, Any]) -> None:
    """Warn of a variable's attributes that say how to read its values, but not in CF's spelling."""
    for usual, spellings in _LOOKALIKES.items():
        for key in attrs if usual not in attrs else ():
            is_neutral = np.ravel(attrs[key]).tolist() == {"scale_factor": [1], "add_offset": [0]}.get(usual)
            is_covered = usual == "_FillValue" and "missing_value" in attrs
            if key.lower() in (usual, *spellings) and not (is_neutral or is_covered):
                warn(f"{name} has the attribute {key}, which is not read; if it stands for CF's {usual}, rename it")
