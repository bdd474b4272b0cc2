"""Unstructured grids: how their columns are joined, and positions that a file gives only indirectly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.space import Space, degrees_of
from parenkf.numerics.arrays import Indices
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import is_latitude, is_longitude


class Connectivity(NamedTuple):
    """A mesh's cells, as `Unstructured` takes them."""

    rings: Indices | None = None
    corners: Indices | None = None
    is_even: bool = False


def _indices(table: Variable, first: int, count: int | None) -> Indices:
    indices = np.maximum(np.nan_to_num(table.values.astype(float), nan=-1) - first, -1).astype(np.int64)
    if indices.ndim != 2 or min(indices.shape) < 1 or (count is not None and indices.max() >= count):
        raise InputError(f"{table.name} does not describe this mesh: it points beyond its {count} points")
    return indices


def _of_mpas(catalog: Catalog, columns: int) -> Connectivity:
    if "cellsOnVertex" in catalog:
        return Connectivity(rings=_indices(catalog["cellsOnVertex"], 1, columns))
    name = next(filter(catalog.__contains__, ("verticesOnCell", "edgesOnCell", "cellsOnCell")), None)
    if name is None:
        return Connectivity(is_even=not {"layerThickness", "maxLevelCell", "ssh", "salinity"}.isdisjoint(catalog))
    table = _indices(catalog[name], 1, None)
    if "nEdgesOnCell" in catalog:
        table[np.arange(table.shape[1]) >= catalog["nEdgesOnCell"].values[:, None]] = -1
    if name == "cellsOnCell":  # a number for each edge, which both of its cells then have
        cell = np.arange(len(table))[:, None]
        table = np.where(table < 0, -1, np.minimum(cell, table) * (len(table) + 1) + np.maximum(cell, table))
    return Connectivity(corners=table)


def connectivity(catalog: Catalog, dim: str, lon_name: str, columns: int) -> Connectivity:
    """How the columns along `dim` are joined, by MPAS, ICON or UGRID."""
    if dim == "nCells":
        return _of_mpas(catalog, columns)
    if lon_name in ("centerCoords_lon", "nodeCoords_lon") and "elementConn" in catalog:
        elements = catalog["elementConn"]
        on_nodes = lon_name == "nodeCoords_lon"
        if len(elements.dims) == 2:
            table = _indices(elements, int(elements.attrs.get("start_index", 1)), columns if on_nodes else None)
            return Connectivity(rings=table) if on_nodes else Connectivity(corners=table)
    corners = catalog.get("vertex_of_cell")
    if lon_name == "clon" and corners and corners.shape == (3, columns):
        return Connectivity(corners=_indices(corners, 1, None).T)
    for mesh in catalog.values():
        faces = catalog.get(mesh.text("face_node_connectivity"))
        if faces and mesh.text("cf_role") == "mesh_topology":
            on_nodes = lon_name in mesh.text("node_coordinates").split()
            table = _indices(faces, int(faces.attrs.get("start_index", 0)), columns if on_nodes else None)
            table = table.T if mesh.text("face_dimension") == faces.dims[-1] else table
            if on_nodes:
                return Connectivity(rings=table)
            if dim in faces.dims or len(table) == columns:
                return Connectivity(corners=table)
    return Connectivity()


def mesh_centres(catalog: Catalog) -> Catalog:
    """Face coordinates for a UGRID mesh that gives only its nodes."""
    added: Catalog = {}
    for mesh in catalog.values():
        faces = catalog.get(mesh.text("face_node_connectivity"))
        nodes = [catalog[name] for name in mesh.text("node_coordinates").split() if name in catalog]
        if not faces or len(nodes) != 2 or mesh.text("face_coordinates"):
            continue
        x, y = nodes[::-1] if is_latitude(nodes[0]) else nodes
        flipped = mesh.text("face_dimension") == faces.dims[-1]
        table = _indices(faces, int(faces.attrs.get("start_index", 0)), x.values.size)
        table, dim = (table.T, faces.dims[-1]) if flipped else (table, faces.dims[0])
        spherical = is_longitude(x) and not units.quantity_of(x.text("units"))
        corners = Space(bool(spherical)).embed(x.values, y.values)[table] * (table >= 0)[..., None]
        middle = corners.sum(1) / (table >= 0).sum(1, keepdims=True)
        for axis, node, values in zip("xy", (x, y), degrees_of(middle) if spherical else middle.T, strict=False):
            added[f"{mesh.name}_face_{axis}"] = Variable.of(f"{mesh.name}_face_{axis}", (dim,), values, **node.attrs)
    return added


def esmf_positions(catalog: Catalog) -> Catalog:
    """An ESMF mesh, as CESM and the UFS have, keeps longitude and latitude side by side in one variable."""
    added: Catalog = {}
    for pairs in filter(None, map(catalog.get, ("centerCoords", "nodeCoords"))):
        stated = pairs.text("units").lower()
        if pairs.shape[1:] == (2,) and stated in ("degrees", "radians"):
            degrees = np.degrees(pairs.values) if stated == "radians" else pairs.values
            for values, axis, unit in zip(degrees.T, ("lon", "lat"), ("degrees_east", "degrees_north"), strict=True):
                name = f"{pairs.name}_{axis}"
                added[name] = replace(Variable.of(name, pairs.dims[:1], values, units=unit), file=pairs.file)
    return added


def gathered_points(catalog: Catalog) -> Catalog:
    """Coordinates for a list of some of a grid's points, such as those on land (CF, section 8.2)."""
    added: Catalog = {}
    for points in catalog.values():
        axes = [catalog.get(dim) for dim in points.text("compress").split()]
        if len(axes) != 2 or not all(axes) or len(points.dims) != 1:
            continue
        sizes = [axis.values.size for axis in filter(None, axes)]
        if not ((points.values >= 0) & (points.values < sizes[0] * sizes[1])).all():
            raise InputError(f"{points.name} points beyond the grid of {points.text('compress')}")
        for axis, index in zip(filter(None, axes), np.unravel_index(points.values.astype(int), sizes), strict=True):
            name = f"{axis.name}_{points.name}"
            added[name] = Variable.of(name, points.dims, axis.values[index], **axis.attrs)
    return added
