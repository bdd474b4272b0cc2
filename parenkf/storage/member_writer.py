"""Copies of member files in which only the analysed values differ."""

import itertools
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Array
from parenkf.state.clock import decode_times
from parenkf.state.fields import Schema
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.netcdf import Coding, is_numeric, member_index, writing

Extremes = Mapping[str, tuple[float, float]]


def copies_in(folder: Path, files: MemberFiles) -> MemberFiles:
    """Where the copies of `files` go. A file that is listed twice gets a second name."""
    relative, seen = files.copies(), dict[tuple[Path, ...], int]()
    members = []
    for paths, position in files.members:
        seen[paths] = seen.get(paths, 0) + (position == 0)
        tag = f".{seen[paths]}" if seen[paths] > 1 else ""
        members.append(Member(tuple(folder / relative[p].with_stem(p.stem + tag) for p in paths), position))
    return MemberFiles(tuple(members), files.dimension, files.mesh)


def _copy(source: Path, target: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    except OSError as error:
        raise RunError(f"cannot copy {source} to {target}: {error.strerror}") from None


def copy_files(sources: MemberFiles, targets: MemberFiles) -> None:
    for run in sources.runs():
        for source, target in zip(sources.members[run.start].paths, targets.members[run.start].paths, strict=True):
            _copy(source, target)


def advance_clocks(paths: Iterable[Path], hours: float) -> None:
    """Move on the date at which these files are valid."""
    for path in paths:
        with writing(path, "a") as dataset:
            for variable in dataset.variables.values():
                dated = variable.size == 1 and is_numeric(variable) and " since " in str(getattr(variable, "units", ""))
                if dated and getattr(variable, "standard_name", "time") == "time":
                    zero, one = decode_times(np.arange(2), variable.units, getattr(variable, "calendar", "")).values
                    variable[...] = later = variable[...] + hours * 3600 / (one - zero)
                    if variable.dtype.kind != "f" and (variable[...] != later).any():
                        raise InputError(
                            f"{variable.name} in {path.name} counts whole {variable.units}, "
                            f"so it cannot move on by {hours:g} hours"
                        )


def write_members(
    sources: MemberFiles,
    targets: MemberFiles,
    schema: Schema,
    members: range,
    vectors: Array,
    extremes: Extremes | None = None,
    copy: bool = True,
) -> set[str]:
    """Write `vectors` (members, size), in which NaN means no change. A file's members must come in order.

    `extremes` are each variable's over the whole ensemble, for packed files that hold several members.
    Returns the variables that had to be packed anew.
    """
    repacked = set()
    for paths, run in itertools.groupby(members, lambda member: targets.members[member].paths):
        rows, waiting = list(run), [item for item in schema.fields if item.stored]
        for source, path in zip(sources.members[rows[0]].paths, paths, strict=True):
            if copy and targets.members[rows[0]].position == 0:
                _copy(source, path)
            with writing(path, "a") as dataset:
                here = [item for item in waiting if item.name in dataset.variables]
                for item, member in itertools.product(here, rows):
                    variable, values = dataset[item.name], item.view(vectors[member - members.start])
                    index = member_index(variable, targets.dimension, targets.members[member].position)
                    if _store(variable, index, values, extremes[item.name] if extremes else None):
                        repacked.add(item.name)
            waiting = [item for item in waiting if item not in here]
    return repacked


def _store(variable: Any, index: Any, values: Array, extremes: tuple[float, float] | None) -> bool:
    plain = variable.dtype.kind == "f" and not {"scale_factor", "add_offset"} & set(variable.ncattrs())
    if plain and not np.isnan(values.sum()):
        variable[index] = values
        return False
    repacked = False
    if variable.dtype.kind != "f" and not np.isnan(values).all():
        own = (float(np.nanmin(values)), float(np.nanmax(values)))
        repacked = _make_room(
            variable, *(own if extremes is None else (min(own[0], extremes[0]), max(own[1], extremes[1])))
        )
    variable[index] = Coding(variable).encode(values, variable[index])
    return repacked


def _make_room(variable: Any, lowest: float, highest: float) -> bool:
    """Widen the packing of integers that could not hold these values, instead of wrapping around."""
    old = Coding(variable)
    first, last = old.code_range()
    ends = sorted((first * old.scale + old.offset, last * old.scale + old.offset))
    if ends[0] - abs(old.scale) / 2 <= lowest and highest <= ends[1] + abs(old.scale) / 2:
        return False
    if not old.packed:
        raise InputError(
            f"{variable.name} is stored as {old.dtype}, which cannot hold {lowest:g} to {highest:g}; set [bounds]"
        )
    raw = variable[...]
    values = old.decode(raw)
    lowest, highest = float(np.nanmin(values, initial=lowest)), float(np.nanmax(values, initial=highest))
    kind = np.asarray(getattr(variable, "scale_factor", 1.0)).dtype
    kind = kind if kind.kind == "f" else np.dtype(float)
    margin = 1e-3 * (highest - lowest) + 4 * float(np.finfo(kind).eps) * max(abs(lowest), abs(highest))
    scale = (highest - lowest + 2 * margin) / (last - first)
    variable.setncatts({"scale_factor": kind.type(scale), "add_offset": kind.type(lowest - margin - first * scale)})
    variable[...] = Coding(variable).encode(values, raw)
    return True
