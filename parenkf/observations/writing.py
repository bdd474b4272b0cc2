"""The observations and their fates, as a CF file."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.extra_columns import numbers_if_plain, of_the_files, unpacked
from parenkf.observations.matching import measured
from parenkf.observations.screening import Screened
from parenkf.observations.table import Level, Status
from parenkf.parallel.world import World
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH
from parenkf.state.fields import Schema
from parenkf.storage.extents import Extents, extents_in
from parenkf.storage.netcdf import define_variable, fill_dataset, write_errors, write_variables, writing

UNITS_SEPARATOR = "|"
FURTHER = "a further column of the observation files"  # as a variable's comment
_ATTRIBUTES = {"featureType": "point"}
_MEANINGS = {
    "rank": "members below the observation, once errors are added to them",
    "turn": "place in the order of assimilation, within its analysis",
    "dfs": "degrees of freedom for signal",
    "moderated_error_sd": "error_sd, as observations.k_factor enlarged it",
    "prior_crps": "continuous ranked probability score of the prior, where the observation is not assimilated",
    "posterior_crps": "continuous ranked probability score of the posterior, where the observation is not assimilated",
    "impact": "change of the squared errors at the verifying observations, in their variances; below 0 it helped",
    "bias": "estimated bias, which is part of H(x)",
    "prior_hx": "H(x) of each member of the inflated prior",
    "posterior_hx": "H(x) of each member of the posterior",
}


def _flags(name: str, values: Indices, meanings: Iterable[str], **attrs: Any) -> Variable:
    words = ["_".join(word.split()) or "unnamed" for word in meanings]
    codes = (
        {"flag_values": np.arange(len(words), dtype=values.dtype), "flag_meanings": " ".join(words)} if words else {}
    )
    return Variable.of(name, ("obs",), values, **codes, **attrs)


def _further(name: str, column: Array) -> Variable:
    """Numbers as they are, and text as characters."""
    column = numbers_if_plain(column)
    if column.dtype.kind == "V":
        return Variable.of(name, ("obs", f"numbers{column.itemsize // 8}"), unpacked(column), comment=FURTHER)
    if column.dtype.kind != "S":
        return Variable.of(name, ("obs",), column, comment=FURTHER)
    characters = np.ascontiguousarray(column).view("S1").reshape(len(column), column.itemsize)
    return Variable.of(name, ("obs", f"characters{column.itemsize}"), characters, comment=FURTHER)


def observation_variables(screened: Screened, statistics: Mapping[str, Floats], schema: Schema) -> list[Variable]:
    """Return the variables of observations.nc."""
    table, status, sources = screened
    targets = (measured(kind, sources, schema) for kind in range(len(table.kind.names)))
    units = UNITS_SEPARATOR.join(target.units if target else "" for target in targets)
    spherical = not schema.space or schema.space.spherical
    described = {
        "lon": (table.x, {"standard_name": "longitude", "units": "degrees_east"} if spherical else {"long_name": "x"}),
        "lat": (table.y, {"standard_name": "latitude", "units": "degrees_north"} if spherical else {"long_name": "y"}),
        "level": (table.level, {"long_name": "level, of the kind in level_kind"}),
        "time": (table.time, {"units": EPOCH, "calendar": schema.calendar} if table.dated else {}),
        "value": (table.value, {"long_name": "observed value, in the units of the model"}),
        "error_sd": (table.error_sd, {"long_name": "standard deviation of the observation's error"}),
    }
    described |= {
        name: (values, {"long_name": _MEANINGS.get(name, f"{name.replace('_', ' ')} of H(x)")})
        for name, values in statistics.items()
    }
    dims = ("obs", "member")
    variables = [Variable.of(name, dims[: values.ndim], values, **attrs) for name, (values, attrs) in described.items()]
    variables += [
        _flags("variable", table.kind.code, table.kind.names, long_name="type of observation", units_by_type=units),
        _flags("level_kind", np.asarray(table.level_kind), (kind.name.lower() for kind in Level)),
        _flags("status", status, (fate.name.lower() for fate in Status), standard_name="status_flag"),
    ]
    taken = {*dims, *(variable.name for variable in variables)}
    for name, column in of_the_files(table.extra_columns).items():
        variables.append(_further(f"column_{name}" if name in taken or not name[0].isalpha() else name, column))
    return variables


def write_observations(path: Path, variables: list[Variable], release: Callable[[], None] = lambda: None) -> None:
    """`release` is called after each column, for a table that lies in a file."""

    def one_by_one() -> Iterator[Variable]:
        for variable in variables:
            yield variable
            release()

    write_variables(path, one_by_one(), _ATTRIBUTES)


def write_observations_in_parts(world: World, path: Path, variables: list[Variable]) -> None:
    """Collective: write observations.nc, with each rank writing some rows."""
    (count,) = variables[0].shape
    if not count:
        world.from_root(lambda: write_observations(path, variables))
        return

    def create() -> dict[str, Extents]:
        with writing(path) as dataset:
            dataset.set_fill_off()
            fill_dataset(dataset, [], _ATTRIBUTES)
            for variable in variables:  # each has no place in the file until it has a value
                define_variable(dataset, variable, variable.values.dtype)[0] = variable.values[0]
        return extents_in(path, {variable.name: (variable.shape, variable.values.dtype) for variable in variables})

    extents = world.from_root(create)
    rows = world.part_of(count)
    with world.together(), write_errors(path), open(path, "r+b", buffering=0) as file:
        for variable in variables if rows.stop > rows.start else ():
            box = [range(count)[rows], *map(range, variable.shape[1:])]
            extents[variable.name].write(file.fileno(), box, variable.values[rows])
        os.fsync(file.fileno())
