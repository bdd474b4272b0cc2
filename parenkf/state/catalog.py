"""Named arrays with dimensions and attributes: what a netCDF file, an xarray Dataset or a model holds."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array


@dataclass
class Variable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    load: Callable[[], Array]  # unpacked, with NaN for missing
    stored_as: tuple[str, tuple[str, ...]] | None = None  # its name and dimensions in its file, if those differ

    @staticmethod
    def of(name: str, dims: tuple[str, ...], values: Any, /, **attrs: Any) -> "Variable":
        array = np.asarray(values)
        return Variable(name, dims, array.shape, attrs, lambda: array)

    @functools.cached_property
    def values(self) -> Array:
        return self.load()

    @property
    def long_dims(self) -> tuple[str, ...]:
        """The dimensions that are not singletons."""
        return tuple(dim for dim, size in zip(self.dims, self.shape, strict=True) if size != 1)

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()


Catalog = dict[str, Variable]


def catalog_of(*variables: Variable) -> Catalog:
    return {variable.name: variable for variable in variables}
