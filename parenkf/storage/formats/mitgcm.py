"""MITgcm's binary files: NAME.data holds big-endian floats, and NAME.meta describes them.

This format uses only the public protocol of docs/extending.md. It was checked against mdsio_write_meta.F and
write_pickup.F. The dimensions are i, j and k. Fields on the west or south faces of the cells have i_g or j_g instead.
A file for one tile says where it lies in the way that FMS does, so that the tiles are joined as other pieces are.
"""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError

Described = tuple[tuple[str, ...], Any, dict[str, Any]]  # a variable's dimensions, values and attributes

_LARGEST_META = 1 << 20  # bytes
_ENTRY = re.compile(r"(\w+)\s*=\s*[\[{]([^\]}]*)[\]}]")
_GRID_FILES = ("XC", "YC", "XG", "YG", "DXG", "DYG", "RC", "hFacC", "hFacW", "hFacS")
_ON_WEST_FACES = re.compile(r"U|uVel|Uvel|UVEL\w*|UEulerM|GuNm\d|siUICE|siUicNm1|SIuice|hFacW|DYG")
_ON_SOUTH_FACES = re.compile(r"V|vVel|Vvel|VVEL\w*|VEulerM|GvNm\d|siVICE|siVicNm1|SIvice|hFacS|DXG")
_AT_CORNERS = ("XG", "YG")
# A pickup does not say which of its fields have levels. These have none; those of sea ice may have categories.
_FLAT = re.compile(r"EtaN|EtaH|dEtaHdt|Phi_rLow|dPhiNH|si(?!TICES$|AREAn$|HEFFn$|HSNOWn$)\w+")


class Meta(NamedTuple):
    """What a .meta file says."""

    axes: list[tuple[int, int, int]]  # x first: the size of the whole, and this file's first and last index from 1
    dtype: np.dtype
    records: int
    fields: list[str]
    entries: dict[str, list[str]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one record, with x last."""
        return tuple(last - first + 1 for _, first, last in reversed(self.axes))


def _read_meta(path: Path) -> Meta:
    try:
        with open(path, encoding="latin-1") as file:
            text = file.read(_LARGEST_META)
    except OSError as error:
        raise InputError(f"cannot read {path}, which describes {path.stem}.data: {error.strerror}") from None
    words = {key: re.findall(r"'[^']*'|[^\s,']+", given) for key, given in _ENTRY.findall(text)}
    entries = {key: [word.strip("' ") for word in given] for key, given in words.items()}
    try:
        numbers = list(map(int, entries["dimList"]))
        (precision,) = entries.get("dataprec") or entries["format"]  # the second is its older name
        meta = Meta(
            list(zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True)),
            np.dtype({"float32": ">f4", "float64": ">f8"}[precision]),
            int(entries["nrecords"][0]),
            entries.get("fldList", []),
            entries,
        )
    except (LookupError, ValueError):
        raise InputError(f"{path} lacks a sound dimList, dataprec or nrecords; is it cut short?") from None
    is_whole = len(meta.fields) == int(entries.get("nFlds", [len(meta.fields)])[0])
    if not is_whole or not 2 <= len(meta.axes) <= 3 or min(*meta.shape, meta.records) < 1:
        raise InputError(f"{path} describes no records of two or three dimensions, or is cut short")
    if "map2glob" in entries:
        raise InputError(f"{path} is a tile of a cubed sphere or an LLC grid, which parenkf does not analyse")
    return meta


def _records_of_fields(path: Path, meta: Meta) -> list[int]:
    """Return the number of records that each of a file's fields has."""
    if meta.records == len(meta.fields):
        return [1] * meta.records
    is_flat = [bool(_FLAT.fullmatch(name)) for name in meta.fields]
    levels, spare = divmod(meta.records - sum(is_flat), is_flat.count(False) or meta.records + 1)
    # Diagnostics with several times to a file have more records than fields too, but none of these names.
    is_a_pickup = len(meta.axes) == 2 and (any(is_flat) or path.name.startswith("pickup"))
    if spare or levels < 1 or not is_a_pickup:
        raise InputError(
            f"{path} has {meta.records} records for {len(meta.fields)} fields, and it is not known which belong to "
            "which; a pickup, or output with one time to a file, can be read"
        )
    return [1 if flat else levels for flat in is_flat]


def _field(name: str, values: Any, leading: tuple[str, ...], attrs: dict[str, Any]) -> Described:
    along_y = "j_g" if _ON_SOUTH_FACES.fullmatch(name) or name in _AT_CORNERS else "j"
    along_x = "i_g" if _ON_WEST_FACES.fullmatch(name) or name in _AT_CORNERS else "i"
    return (*leading, along_y, along_x), values, attrs


def _fields(path: Path, meta: Meta, records: Any) -> dict[str, Described]:
    missing = meta.entries.get("missingValue")
    attrs = {"_FillValue": float(missing[0])} if missing else {}
    levels = ("k",) * (len(meta.axes) - 2)
    if not meta.fields:
        name = path.name.partition(".")[0]
        if meta.records > 1:
            return {name: _field(name, records, ("record", *levels), attrs)}
        if all(size == 1 for size, _, _ in meta.axes[:2]):  # a profile, such as RC, or RF between the levels
            return {name: (("k" if name in ("RC", "DRF") else "k_p1",), records.reshape(-1), attrs)}
        return {name: _field(name, records[0], levels, attrs)}
    found = {}
    first = 0
    for name, count in zip(meta.fields, _records_of_fields(path, meta), strict=True):
        leading = levels if count == 1 else ("category" if name.startswith("si") else "k",)
        found[name] = _field(name, records[first] if count == 1 else records[first : first + count], leading, attrs)
        first += count
    return found


def _clock(meta: Meta) -> dict[str, Described]:
    """Return the step's number, and the time: a date if the model has a calendar, or else its seconds."""
    found: dict[str, Described] = {}
    for step in meta.entries.get("timeStepNumber", []):
        found["iter"] = (), np.array(float(step)), {}
    for seconds in meta.entries.get("timeInterval", [])[-1:]:
        found["time"] = (), np.array(float(seconds)), {"units": "s"}
    for date in meta.entries.get("timeStepDate", []):
        found["time"] = (), np.array(0.0), {"units": f"seconds since {date}", "standard_name": "time"}
    return found


class MitgcmFiles:
    """The format's functions."""

    @staticmethod
    def recognizes(path: Path) -> bool:
        """A pickup without its .meta is taken too, so that the message names that."""
        is_described = path.suffix == ".data" and (
            path.name.startswith("pickup") or path.with_suffix(".meta").is_file()
        )
        return is_described and path.is_file()

    @staticmethod
    def companions(path: Path) -> list[Path]:
        return [path.with_suffix(".meta")]

    @staticmethod
    def grid_files(path: Path) -> list[Path]:
        """The model writes them into its run's folder: whole, or a file for each tile."""
        found = []
        for name in _GRID_FILES:
            whole = path.with_name(f"{name}.data")
            found += [whole] if whole.is_file() else sorted(path.parent.glob(f"{name}.[0-9]*.[0-9]*.data"))
        return found

    @staticmethod
    def open(path: Path, writable: bool) -> dict[str, Described]:
        meta = _read_meta(path.with_suffix(".meta"))
        shape = meta.records, *meta.shape
        size = math.prod(shape) * meta.dtype.itemsize
        if path.stat().st_size != size:
            raise InputError(f"{path} has {path.stat().st_size:,} bytes, but its .meta describes {size:,}")
        found = _fields(path, meta, np.memmap(path, meta.dtype, "r+" if writable else "r", shape=shape))
        is_a_tile = any(last - first + 1 < size for size, first, last in meta.axes)
        dims = {dim for field_dims, _, _ in found.values() for dim in field_dims}
        for axis, (size, first, last) in zip("ij", meta.axes, strict=False):
            place = {"domain_decomposition": np.array([1, size, first, last])} if is_a_tile else {}
            for dim in sorted(dims & {axis, f"{axis}_g"}):
                found[dim] = (dim,), np.arange(first, last + 1.0), place
        return found | _clock(meta)
