"""Opening netCDF files, and turning their variables into plain arrays and back."""

import contextlib
import errno
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from parenkf.config.tables import FORMAT_VERSION
from parenkf.errors import OVERFLOW_ADVICE, InputError, RunError
from parenkf.kernels.arrays.coding import copy_without_fill, drop_fill, overlay
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.state.catalog import Catalog, File, Variable
from parenkf.storage.classic import is_cut_short

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EAGAIN, 524)
_LOCK_ADVICE = "; if the file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE"
_HDF_ERROR = -101
_LONGEST_TEXT = 256
_ENCODING = {
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
}


def _reason(error: Exception) -> str:
    advice = _LOCK_ADVICE if getattr(error, "errno", None) in (*_NO_LOCKS, _HDF_ERROR) else ""
    return f"{getattr(error, 'strerror', None) or error}{advice}"


@contextlib.contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Whatever the library cannot read is bad input, by name."""
    try:
        yield
    except RunError:
        raise
    except (OSError, RuntimeError, UnicodeError) as error:
        hdf = "it may be cut short or garbled: " if getattr(error, "errno", None) == _HDF_ERROR else ""
        raise InputError(f"cannot read {path}: {hdf}{_reason(error)}") from None


@contextlib.contextmanager
def write_errors(path: Path) -> Iterator[None]:
    """Turn the library's failures into one message that names the file."""
    try:
        yield
    except RunError:
        raise
    except (OSError, RuntimeError) as error:
        raise RunError(f"cannot write {path}; is the disk full? ({_reason(error)})") from None


def open_to_read(path: Path) -> Any:
    """A dataset that gives raw values."""
    with open(path, "rb") as file:
        if is_cut_short(file):
            raise InputError(f"{path} is cut short or garbled: it is smaller than its header says")
    dataset = netCDF4.Dataset(path)
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


def open_to_write(path: Path, mode: Literal["w", "a"]) -> Any:
    """A dataset that stores values as they are given, with no packing or masking."""
    dataset = netCDF4.Dataset(path, mode)
    dataset.set_auto_maskandscale(False)
    return dataset


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Any]:
    """An open dataset, whose failures become a message that names the file."""
    with read_errors(path), open_to_read(path) as dataset:
        yield dataset


@contextlib.contextmanager
def writing(path: Path, mode: Literal["w", "a"] = "w") -> Iterator[Any]:
    """Open a file that is to be made or changed, and turn its errors into ours."""
    with write_errors(path), open_to_write(path, mode) as dataset:
        yield dataset


def without_chunk_cache(variable: Any) -> Any:
    """Slabs are whole chunks, so the library's tens of MiB for each variable would hold nothing that is used again."""
    if isinstance(variable.chunking(), list):
        variable.set_var_chunk_cache(size=1 << 10)
    return variable


def attributes(item: Any) -> dict[str, Any]:
    """Return the attributes of a variable or a dataset."""
    return {name: item.getncattr(name) for name in item.ncattrs()}


def is_numeric(variable: Any) -> bool:
    """Return whether a netCDF variable holds plain numbers."""
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


class Coding:
    """How a variable's stored numbers stand for values (CF, sections 2.5.1 and 8.1)."""

    def __init__(self, name: str, dtype: np.dtype, attrs: Mapping[str, Any]) -> None:
        self.stored = dtype.newbyteorder("=")
        unsigned = str(attrs.get("_Unsigned", "")).lower() == "true" and self.stored.kind == "i"
        self.dtype = np.dtype(f"u{self.stored.itemsize}") if unsigned else self.stored
        self.packed = "scale_factor" in attrs or "add_offset" in attrs
        try:
            self.scale, self.offset = (
                float(np.ravel(attrs.get(k, v))[0]) for k, v in (("scale_factor", 1), ("add_offset", 0))
            )
        except ValueError:
            raise InputError(f"the scale_factor or add_offset of {name} is not a number") from None
        default: Any = netCDF4.default_fillvals.get(self.stored.str[1:], []) if self.stored.itemsize > 1 else []
        self.fills = [*self._codes(attrs.get("_FillValue", default)), *self._codes(attrs.get("missing_value", []))]
        # Limits of another type than the codes are those of the unpacked values.
        attrs = {key: given for key, given in attrs.items() if not self._is_unpacked(given)}
        limits = [*self._codes(attrs.get("valid_range", []))] + [None] * 2
        self.lowest, self.highest = (
            next(iter(self._codes(attrs.get(key, []))), limit)
            for key, limit in zip(("valid_min", "valid_max"), limits, strict=False)
        )

        if self.lowest is not None and self.highest is not None and self.lowest > self.highest:
            advice = "; if its values are unsigned, give it _Unsigned = 'true'" if self.stored.kind == "i" else ""
            raise InputError(
                f"the valid_range of {name} ends at {self.highest:g}, below its start {self.lowest:g}{advice}"
            )

    @functools.cached_property
    def signature(self) -> str:
        """A text that two codings share only if they mean the same."""
        return repr((self.dtype, self.packed, self.scale, self.offset, self.fills, self.lowest, self.highest))

    def _is_unpacked(self, given: Any) -> bool:
        return self.packed and self.stored.kind != "f" and np.asarray(given).dtype.kind not in "iu"

    def _codes(self, given: Any) -> Array:
        try:
            numbers = np.ravel(np.asarray(given, float if isinstance(given, str) else None))
        except ValueError:
            return np.empty(0)
        if self.stored.kind != "f" and numbers.dtype.kind == "f":
            held = (numbers >= np.iinfo(self.stored).min) & (numbers <= np.iinfo(self.dtype).max)
            numbers = numbers[held & (numbers == np.rint(numbers))].astype(np.int64)
        with np.errstate(all="ignore"):
            return numbers.astype(self.stored).view(self.dtype)

    def _unpacked(self, raw: Any) -> tuple[Floats, Mask]:
        """The values, and where they are missing."""
        codes = np.asarray(raw, self.stored).view(self.dtype)
        values = codes
        if self.packed or codes.dtype.kind != "f":
            values = np.asarray(codes * np.float64(self.scale) + self.offset)
        tests = [codes == fill for fill in dict.fromkeys(self.fills) if fill == fill]
        tests += [codes < self.lowest] if self.lowest is not None else []
        tests += [codes > self.highest] if self.highest is not None else []
        return values, functools.reduce(np.logical_or, tests or [np.False_])

    def decode(self, raw: Any) -> Floats:
        """Values, with NaN for missing. Plain floats keep their precision."""
        values, missing = self._unpacked(raw)
        return np.where(missing, np.nan, values) if missing.any() else values

    def _is_plain(self, *arrays: Array) -> bool:
        is_flat = all(array.flags.c_contiguous and array.dtype.isnative and array.size > 1 for array in arrays)
        return is_flat and self.dtype.kind == "f" and self.dtype.itemsize >= 4 and not self.packed

    @functools.cached_property
    def only_fill(self) -> float | None:
        """For floats that are stored as they are: the one number that means missing, or NaN. Otherwise None."""
        fills = {fill for fill in self.fills if fill == fill}
        is_plain = self.dtype.kind == "f" and self.dtype.itemsize >= 4 and not self.packed
        if is_plain and len(fills) < 2 and self.lowest is None and self.highest is None:
            return float(next(iter(fills), np.nan))
        return None

    def decode_into(self, raw: Any, out: Floats) -> None:
        """Unpack stored values into `out`, with NaN for missing. The two may be one array."""
        if self.only_fill is not None and self._is_plain(np.asarray(raw), out):
            if raw is out:
                drop_fill(out.reshape(-1), self.dtype.type(self.only_fill))
            else:
                copy_without_fill(raw.reshape(-1), self.dtype.type(self.only_fill), out.reshape(-1))
            return
        values, missing = self._unpacked(raw)
        with np.errstate(over="ignore"):  # a fill value may be too large for float32
            out[...] = values
        if missing.any():
            np.copyto(out, np.nan, where=missing)

    def code_range(self) -> tuple[float, float]:
        """The widest run of integer codes that holds no fill value."""
        info = np.iinfo(self.dtype)
        low = float(info.min if self.lowest is None else self.lowest)
        high = float(info.max if self.highest is None else self.highest)
        walls = [low - 1, *sorted(float(fill) for fill in self.fills if low <= fill <= high), high + 1]
        below, above = max(zip(walls[:-1], walls[1:], strict=True), key=lambda pair: pair[1] - pair[0])
        return below + 1, above - 1

    def encode(self, values: Floats, old: Any) -> Array:
        """Codes for `values`, keeping the `old` ones where a value is NaN. It may change `old`."""
        if self._is_plain(values, np.asarray(old)):
            overlay(values.reshape(-1), old.reshape(-1))
            return np.asarray(old)
        codes = (values.astype(float) - self.offset) / self.scale if self.packed else values
        if self.dtype.kind != "f":
            codes = np.clip(np.rint(codes), *self.code_range())
        with np.errstate(invalid="ignore"):
            codes = np.array(codes, self.dtype).view(self.stored)
        np.copyto(codes, old, where=np.isnan(values))
        return codes


def coding_of(variable: Any) -> Coding:
    """Return how a netCDF variable's values are coded."""
    return Coding(variable.name, variable.dtype, attributes(variable))


def refuse_overflow(name: str, values: Floats, dtype: np.dtype) -> None:
    """For values that are about to be stored in a narrower type of float, where they would become infinite."""
    if dtype.kind == "f" and dtype.itemsize < values.itemsize and (np.abs(values) > np.finfo(dtype).max).any():
        raise RunError(
            f"{name} reaches {np.nanmax(np.abs(values)):.3g}, which its {dtype.name} cannot hold; {OVERFLOW_ADVICE}"
        )


def member_index(variable: Any, dimension: str | None, member: int | slice) -> tuple[Any, ...]:
    """The index that takes one member, or several, from a variable."""
    return tuple(member if dim == dimension else slice(None) for dim in variable.dimensions) or (...,)


def read_values(variable: Any, index: Any = ...) -> Floats:
    """Unpacked, with NaN for missing."""
    return coding_of(variable).decode(variable[index])


def _load(path: Path, name: str, member_dimension: str | None, box: tuple[slice, ...] | None = None) -> Floats:
    with reading(path) as dataset:
        variable = dataset.variables[name]  # not by its path, since a name may hold a slash
        sides = iter(box or [slice(None)] * variable.ndim)
        index = tuple(0 if dim == member_dimension else next(sides) for dim in variable.dimensions)
        return read_values(variable, index or ...)


def _short_texts(dataset: Any) -> dict[str, str]:
    """The character variables that hold a single short line."""
    return {
        name: np.asarray(variable[...]).tobytes().decode("latin-1").strip("\0 ")
        for name, variable in dataset.variables.items()
        if variable.dtype == "S1" and variable.ndim and 0 < variable.size == variable.shape[-1] <= _LONGEST_TEXT
    }


def read_catalog(path: Path, member_dimension: str | None = None, is_grid: bool = False) -> Catalog:
    """The numeric variables of a file, as its first member has them. Values are read when asked for."""
    catalog = {}
    with reading(path) as dataset:
        unlimited = frozenset(name for name, dimension in dataset.dimensions.items() if dimension.isunlimited())
        file = File(path, attributes(dataset), _short_texts(dataset), is_grid, unlimited=unlimited)
        for name, variable in dataset.variables.items():
            attrs = attributes(variable)
            if is_numeric(variable):
                sizes = zip(variable.dimensions, variable.shape, strict=True)
                kept = [(dim, size) for dim, size in sizes if dim != member_dimension]
                load = functools.partial(_load, path, name, member_dimension)
                dims = tuple(dim for dim, _ in kept)
                shape = tuple(size for _, size in kept)
                catalog[name] = Variable(name, dims, shape, attrs, load, read_box=load, file=file)
            elif {"grid_mapping_name", "crs_wkt", "spatial_ref", "cf_role"} & set(attrs) and variable.size <= 1:
                catalog[name] = Variable(
                    name, (), (), attrs, lambda: np.array(0), file=file
                )  # it only holds attributes
    return catalog


def define_variable(dataset: Any, field: Variable, dtype: np.dtype, chunk: Sequence[int] | None = None) -> Any:
    """An unpacked variable, in which NaN marks what is missing."""
    for dim, size in zip(field.dims, field.shape, strict=True):
        if dim not in dataset.dimensions:
            dataset.createDimension(dim, size)
    fill = np.nan if dtype.kind == "f" and field.dims != (field.name,) else False
    stored = str if dtype.kind == "U" else dtype.newbyteorder("=")
    variable = dataset.createVariable(field.name, stored, field.dims, fill_value=fill, chunksizes=chunk)
    variable.setncatts({key: value for key, value in field.attrs.items() if key not in _ENCODING and key[0] != "_"})
    return variable


def fill_dataset(dataset: Any, variables: Iterable[Variable], attrs: Mapping[str, Any] | None) -> None:
    """Make a new file a CF file of these variables, which are loaded one at a time."""
    dataset.setncatts({"Conventions": "CF-1.8", "source": "parenkf", "format_version": FORMAT_VERSION, **(attrs or {})})
    for item in variables:
        values = item.load()
        define_variable(dataset, item, values.dtype)[...] = values


def write_variables(path: Path, variables: Iterable[Variable], attrs: Mapping[str, Any] | None = None) -> None:
    """A new file of these variables."""
    with writing(path) as dataset:
        fill_dataset(dataset, variables, attrs)


def read_text_rows(path: Path, dimension: str) -> dict[str, Array]:
    """The character variables of one of our own files that hold a word for each entry of a dimension."""
    with reading(path) as dataset:
        return {
            name: np.char.decode(
                np.ascontiguousarray(variable[:]).view(f"S{variable.shape[1]}")[:, 0], "utf-8", "replace"
            )
            for name, variable in dataset.variables.items()
            if variable.dtype == "S1" and variable.dimensions[:-1] == (dimension,)
        }
