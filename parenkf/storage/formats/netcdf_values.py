"""Storing new values in a netCDF variable, whose packing may have to change to hold them."""

import itertools
import math
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Floats
from parenkf.storage.netcdf import coding_of, read_values, refuse_overflow
from parenkf.storage.scratch import Scratch

_AT_ONCE = 1 << 20  # values
ROUND_OFF = 3e-7  # of a value that has only been through float32


def store(variable: Any, index: Any, values: Floats) -> None:
    """Write values as the variable codes them. Where they are NaN, the stored ones stay."""
    refuse_overflow(variable.name, values, variable.dtype)
    plain = variable.dtype.kind == "f" and not {"scale_factor", "add_offset"} & set(variable.ncattrs())
    if plain and not np.isnan(values.min()):
        variable[index] = values
    else:
        variable[index] = coding_of(variable).encode(values, variable[index])


def is_quantized(variable: Any) -> bool:
    """Return whether the netCDF library keeps only some digits of what is written to it."""
    return any(name.startswith("_Quantize") for name in variable.ncattrs()) or bool(variable.quantization())


class Rounding:
    """A store of values that measures how much of their change the coding of one file loses."""

    def __init__(self) -> None:
        self._squares: dict[str, Floats] = {}  # by variable: the sums of the changes' squares, and of the errors'

    def store(self, variable: Any, index: Any, values: Floats) -> None:
        """Store some values, and note what their rounding loses."""
        if variable.dtype.kind == "f" and not is_quantized(variable):
            store(variable, index, values)
            return
        old = np.array(read_values(variable, index))
        store(variable, index, values)
        self.note(variable.name, old, values, read_values(variable, index))

    def note(self, name: str, old: Floats, wanted: Floats, new: Floats) -> None:
        """Take in that a variable's `old` values became the `new` ones, in the place of those `wanted`."""
        is_changed = np.abs(wanted - old) > ROUND_OFF * np.abs(old)
        squares = [np.nansum(np.square(stored - wanted, dtype=float), where=is_changed) for stored in (old, new)]
        self._squares[name] = self._squares.get(name, 0) + np.array(squares)

    def warn(self) -> None:
        """Warn of each variable whose rounding errors are over half of its change."""
        for name, (change, error) in self._squares.items():
            if error > change / 4 and change > 0:
                warn(
                    f"{name} is stored with so few digits that most of its increment is rounded away; "
                    "store the members with more, or use output.increments"
                )


def boxes(shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Indices that cover a whole variable, a bounded part at a time."""
    axis = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= _AT_ONCE) - 1
    if axis < 0:
        return [(...,)]
    step = _AT_ONCE // math.prod(shape[axis + 1 :])
    runs = [slice(first, min(first + step, shape[axis])) for first in range(0, shape[axis], step)]
    return list(itertools.product(*map(range, shape[:axis]), runs))


def widen_packing(variable: Any, lowest: float, highest: float) -> bool:
    """Widen the packing of integers that could not hold these values, instead of wrapping around."""
    old = coding_of(variable)
    first, last = old.code_range()
    ends = sorted((first * old.scale + old.offset, last * old.scale + old.offset))
    if ends[0] - abs(old.scale) / 2 <= lowest and highest <= ends[1] + abs(old.scale) / 2:
        return False
    if not old.packed:
        raise InputError(
            f"{variable.name} is stored as {old.dtype}, which cannot hold {lowest:g} to {highest:g}; set [bounds]"
        )
    for box in boxes(variable.shape):
        values = old.decode(variable[box])
        lowest = float(np.nanmin(values, initial=lowest))
        highest = float(np.nanmax(values, initial=highest))
    kind = np.asarray(getattr(variable, "scale_factor", 1.0)).dtype
    kind = kind if kind.kind == "f" else np.dtype(float)
    margin = 1e-3 * (highest - lowest) + 4 * float(np.finfo(kind).eps) * max(abs(lowest), abs(highest))
    scale = (highest - lowest + 2 * margin) / (last - first)
    variable.setncatts({"scale_factor": kind.type(scale), "add_offset": kind.type(lowest - margin - first * scale)})
    for box in boxes(variable.shape):
        raw = variable[box]
        variable[box] = coding_of(variable).encode(old.decode(raw), raw)
    return True


class _Slab(NamedTuple):
    index: Any
    lowest: float
    highest: float
    position: int  # in the spool


class WaitingIntegers:
    """New values of variables that are stored as integers. They wait on the disk, since the packing must fit all."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._slabs: dict[str, list[_Slab]] = {}
        self._spool: IO[bytes] | None = None

    def add(self, name: str, index: Any, values: Floats) -> None:
        """Keep a slab of a variable."""
        if np.isnan(values).all():
            return
        self._spool = self._spool or self._scratch.file()
        slab = _Slab(index, float(np.nanmin(values)), float(np.nanmax(values)), self._spool.tell())
        self._slabs.setdefault(name, []).append(slab)
        with self._scratch.keeping(values.nbytes):
            np.save(self._spool, values)

    def store_in(
        self, dataset: Any, rounding: Rounding, make_room: Callable[[Any, float, float], bool] = widen_packing
    ) -> list[str]:
        """Write them all. Returns the variables whose packing had to change."""
        repacked: list[str] = []
        if self._spool is None:
            return repacked
        with self._spool as spool:
            for name, slabs in self._slabs.items():
                variable = dataset.variables[name]
                if make_room(variable, min(slab.lowest for slab in slabs), max(slab.highest for slab in slabs)):
                    repacked.append(name)
                for slab in slabs:
                    spool.seek(slab.position)
                    rounding.store(variable, slab.index, np.load(spool))
        return repacked
