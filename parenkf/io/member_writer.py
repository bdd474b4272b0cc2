"""Copies of member files in which only the analysed values differ."""

import itertools
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.arrays import Array
from parenkf.errors import InputError, log
from parenkf.io.members import Member, MemberFiles
from parenkf.io.netcdf import Coding, member_index, writing
from parenkf.state.fields import Schema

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


def write_members(
    sources: MemberFiles, targets: MemberFiles, schema: Schema, members: range, vectors: Array, extremes: Extremes | None = None
) -> None:
    """Write `vectors` (members, size), in which NaN means no change. A file's members must come in order.

    `extremes` are each variable's over the whole ensemble, for packed files that hold several members.
    """
    for paths, run in itertools.groupby(members, lambda member: targets.members[member].paths):
        rows, waiting = list(run), [item for item in schema.fields if item.stored]
        for source, path in zip(sources.members[rows[0]].paths, paths, strict=True):
            if targets.members[rows[0]].position == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, path)
            with writing(path, "a") as dataset:
                here = [item for item in waiting if item.name in dataset.variables]
                for item, member in itertools.product(here, rows):
                    variable, values = dataset[item.name], item.view(vectors[member - members.start])
                    index = member_index(variable, targets.dimension, targets.members[member].position)
                    _store(variable, index, values, extremes.get(item.name) if extremes and targets.dimension else None)
            waiting = [item for item in waiting if item not in here]


def _store(variable: Any, index: Any, values: Array, extremes: tuple[float, float] | None) -> None:
    plain = variable.dtype.kind == "f" and not {"scale_factor", "add_offset"} & set(variable.ncattrs())
    if plain and not np.isnan(values.sum()):
        variable[index] = values
        return
    if variable.dtype.kind != "f" and not np.isnan(values).all():
        own = (float(np.nanmin(values)), float(np.nanmax(values)))
        _make_room(variable, *(own if extremes is None else (min(own[0], extremes[0]), max(own[1], extremes[1]))))
    variable[index] = Coding(variable).encode(values, variable[index])


def _make_room(variable: Any, lowest: float, highest: float) -> None:
    """Widen the packing of integers that could not hold these values, instead of wrapping around."""
    old = Coding(variable)
    first, last = old.code_range()
    ends = sorted((first * old.scale + old.offset, last * old.scale + old.offset))
    if ends[0] - abs(old.scale) / 2 <= lowest and highest <= ends[1] + abs(old.scale) / 2:
        return
    if not old.packed:
        raise InputError(f"{variable.name} is stored as {old.dtype}, which cannot hold {lowest:g} to {highest:g}; set [bounds]")
    raw = variable[...]
    values = old.decode(raw)
    lowest, highest = float(np.nanmin(values, initial=lowest)), float(np.nanmax(values, initial=highest))
    kind = np.asarray(getattr(variable, "scale_factor", 1.0)).dtype
    kind = kind if kind.kind == "f" else np.dtype(float)
    margin = 1e-3 * (highest - lowest) + 4 * float(np.finfo(kind).eps) * max(abs(lowest), abs(highest))
    scale = (highest - lowest + 2 * margin) / (last - first)
    variable.setncatts({"scale_factor": kind.type(scale), "add_offset": kind.type(lowest - margin - first * scale)})
    variable[...] = Coding(variable).encode(values, raw)
    log.warning(f"{variable.name} outgrew its packed range, so some files have a new scale_factor and add_offset")
