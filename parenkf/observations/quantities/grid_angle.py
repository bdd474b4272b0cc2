"""The direction of a grid's x axis, from its longitudes and latitudes."""

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import SPHERE
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.sampling import Samplers
from parenkf.state.fields import Field


def _along(field: Field, column: Indices, stride: int, length: int) -> Floats:
    """Unit vectors (..., 3) along one axis of the grid, by centred differences."""
    index = column // stride % length
    ahead = column + stride * (index < length - 1)
    behind = column - stride * (index > 0)
    first, last = (SPHERE.embed(*field.grid.coordinates(part.ravel())) for part in (behind, ahead))
    step = np.nan_to_num(last - first).reshape(*column.shape, 3)
    return np.asarray(step / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), 1e-300))


def grid_angle(samplers: Samplers, field: Field) -> Floats:
    """Collective: at each observation, in radians, anticlockwise from east."""
    where = samplers.where
    schema = samplers.columns.schema
    is_spherical = bool(field.grid.space and field.grid.space.spherical)
    if not is_spherical and schema.projection:
        raise InputError(f"to turn {field.name} to the earth's directions, set localization.cutoff_km, not cutoff")
    if not is_spherical or isinstance(field.grid, Rectilinear):
        return np.zeros(len(where.x))
    advice = "declare the cosine_of_grid_angle and sine_of_grid_angle in ensemble.standard_names"
    if len(field.horizontal.dims) < 2:
        raise InputError(f"{field.name} lies along a grid's x axis, but its mesh has none; {advice}")
    rows, row_length = field.flat_shape[-2:]
    column, weight = samplers.locate(field)
    weight = np.nan_to_num(weight)[..., None]
    along_x = (weight * _along(field, column, 1, row_length)).sum(1)
    along_y = (weight * _along(field, column, row_length, rows)).sum(1)
    up = SPHERE.embed(where.x, where.y)
    handedness = np.sign(np.nan_to_num((np.cross(along_x, along_y) * up).sum(1)))
    if samplers.columns.world.sum(int(handedness.sum())) < 0:
        raise InputError(
            f"the grid of {field.name} is stored with x and y swapped, or one of them reversed, "
            f"so the direction of its x axis is in doubt; {advice}"
        )
    east = SPHERE.embed(where.x + 90, np.zeros(len(where.x)))
    return np.arctan2((along_x * np.cross(up, east)).sum(1), (along_x * east).sum(1))
