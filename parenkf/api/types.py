"""The types of the public functions' arguments. xarray, pandas and mpi4py are imported only by a type checker."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Union

import numpy as np
from numpy.typing import ArrayLike

from parenkf.observations.operators import Sample

if TYPE_CHECKING:
    import pandas
    import scipy.sparse
    import xarray

States: TypeAlias = Union["xarray.Dataset", "xarray.DataArray", np.ndarray, Mapping[str, ArrayLike]]
Form = TypeVar("Form", bound=States)  # results come back in the form of the ensemble
FileName: TypeAlias = str | os.PathLike[str]
Records: TypeAlias = Union["pandas.DataFrame", "xarray.Dataset", Mapping[str, ArrayLike], FileName, Sequence[FileName]]
Matrix: TypeAlias = Union[ArrayLike, "scipy.sparse.sparray"]
Coords: TypeAlias = Mapping[str, ArrayLike]
Tables: TypeAlias = Mapping[str, Mapping[str, object]]  # of a config, by name
Operators: TypeAlias = Mapping[str, Callable[[Sample], ArrayLike]]
