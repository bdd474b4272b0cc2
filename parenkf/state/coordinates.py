"""Which variables give the position of another: by CF (sections 4.1, 4.2 and 5), or by plain names."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from parenkf.errors import InputError
from parenkf.state.catalog import Variable

Score = Callable[[Variable], int]  # 2 for a declared coordinate, 1 for a plainly named one, else 0

_PLAIN = r"(nav_|x|geo|[tuvn]_?|grid_?|face_|node_|edge_|cell_)?({})(_\w+|cell|edge|vertex|[tuvc])?"
_NOT_POSITIONS = re.compile(r"bnds|bounds|corner|vertices", re.I)
_SAME_PLACE = 1e-4  # degrees


def _looks_like(standard_name: str, direction: str, names: str) -> Score:
    def score(variable: Variable) -> int:
        stated = variable.text("standard_name")
        declared = re.fullmatch(rf"degrees?[_ ]?({direction}|{direction[0]})", variable.text("units"), re.I)
        # Beside units that say east or north, ROMS's grid_longitude_at_cell_center is no rotated longitude.
        is_rotated = stated in ("grid_longitude", "grid_latitude") or (stated.startswith("grid_") and not declared)
        if is_rotated or _NOT_POSITIONS.search(variable.name):
            return 0
        if declared or stated == standard_name:
            return 2
        return bool(re.fullmatch(_PLAIN.format(names), variable.name, re.I))

    return score


is_longitude = _looks_like("longitude", "east", "lon|long|lons|longitude")
is_latitude = _looks_like("latitude", "north", "lat|lats|latitude")


@functools.cache
def along(axis: str) -> Score:
    """For the x or y of a line or plane."""

    def score(variable: Variable) -> int:
        if "degree" in variable.text("units") or variable.text("standard_name") in ("grid_longitude", "grid_latitude"):
            return 0
        if variable.text("axis").lower() == axis or variable.text("standard_name").startswith(f"projection_{axis}_"):
            return 2
        return bool(
            re.fullmatch(
                rf"{axis}(cell|edge|vertex|[cfhqtuv]|_\w|_rho|_psi)?|\w+_(node|face|edge)_{axis}", variable.name, re.I
            )
        )

    return score


def lies_on(other: Variable, variable: Variable) -> bool:
    """Return whether `variable` has each of the other's long dimensions."""
    return all(dim in variable.dims and other.size_of(dim) == variable.size_of(dim) for dim in other.long_dims)


def fitted(others: Sequence[Variable], variable: Variable) -> list[Variable] | None:
    """`others` on the variable's dimensions, or None if they do not fit.

    A grid file may have its own names for them. They are then matched by size, in order, and from the last.
    """
    if all(lies_on(other, variable) for other in others):
        return list(others)
    if not all(other.file.is_grid for other in others):
        return None
    sizes = {dim: other.size_of(dim) for other in others for dim in other.long_dims}
    for dims in reversed(list(itertools.combinations(variable.dims, len(sizes)))):
        if [variable.size_of(dim) for dim in dims] == list(sizes.values()):
            return [other.on(dict(zip(sizes, dims, strict=True))) for other in others]
    return None


def best_of(candidates: Sequence[Variable], variable: Variable, score: Score, setting: str) -> Variable | None:
    """One that the variable lists, or an axis of its own, before the rest."""
    listed = variable.text("coordinates").split()
    ranked: dict[tuple[int, ...], list[Variable]] = {}
    for other in candidates:
        is_tied = other.name in listed or other.dims == (other.name,)
        rank = (is_tied, len(other.long_dims) > 0, lies_on(other, variable), score(other), len(other.long_dims))
        ranked.setdefault(rank, []).append(other)
    best = ranked[max(ranked)] if ranked else []
    if not all(np.array_equal(best[0].values, other.values, equal_nan=True) for other in best[1:]):
        names = " or ".join(other.name for other in best)
        raise InputError(f"{variable.name} could lie at {names}; name the right one in grid.{setting}")
    return best[0] if best else None


def axes_agree(axis: Variable, other: Variable) -> bool:
    """Return whether a 1-D axis says the same as a 2-D coordinate on the same dimensions, wherever that has a value."""
    if not set(axis.long_dims) <= set(other.long_dims):
        return False
    shape = [size if dim in axis.long_dims else 1 for dim, size in zip(other.dims, other.shape, strict=True)]
    apart = other.values - axis.values.reshape(shape)
    return not (np.abs((apart + 180) % 360 - 180) > _SAME_PLACE).any()
