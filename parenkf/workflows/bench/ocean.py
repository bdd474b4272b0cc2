"""A synthetic ocean of any size: a curvilinear grid with land and a sea floor, satellite swaths and floats."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.geometry.space import EARTH_RADIUS_KM, SPHERE, degrees_of
from parenkf.models.random_fields import RandomFields
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog, Variable, catalog_of
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema
from parenkf.state.projections import rotated_pole
from parenkf.state.slabs import MemberSlab, Slab, cut_across_planes
from parenkf.storage.results import FieldFile, FieldWriter

_CLIMATE = {
    "theta": (10.0, 1.0),
    "salinity": (35.0, 0.2),
    "east": (0.0, 0.1),
    "north": (0.0, 0.1),
    "height": (0.0, 0.05),
}
_DEPTHS = np.round(np.geomspace(5, 5000, 40), 1)
_CUTOFF_CELLS = 8
_SWATH_CELLS = 20
_OBSERVATIONS_A_COLUMN = 1.0
_FLOAT_LEVELS = 25
# Of the orbit, and of the earth beneath it in one turn
_INCLINATION = np.radians(98.0)
_DRIFT = np.radians(25.3)
_MODES = 3
_SLAB_VALUES = 1 << 20


def sea_floor(lon: Floats, lat: Floats) -> Floats:
    """Depth in m. About a third of the globe is land, with the same coasts at every size."""
    generator = np.random.default_rng(3)
    waves = generator.normal(0, 2.5, (24, 3))
    phases = generator.uniform(0, 2 * np.pi, 24)
    relief = np.cos(SPHERE.embed(lon, lat) @ waves.T + phases).sum(-1) / 12**0.5
    return np.where(np.abs(lat) < 72, 5000 * (relief + 0.45), -1.0)


def _catalog(longitudes: int) -> Catalog:
    rows = longitudes // 2
    along, across = np.meshgrid((np.arange(longitudes) + 0.5) * 360 / longitudes, np.linspace(-84, 84, rows))
    lon, lat = (part.astype(np.float32) for part in rotated_pole(140.0, 80.0).to_degrees(along, across))
    shapes = {name: (rows, longitudes) if name == "height" else (len(_DEPTHS), rows, longitudes) for name in _CLIMATE}
    return catalog_of(
        Variable.of("depth", ("depth",), _DEPTHS, units="m", positive="down"),
        Variable.of("lon", ("j", "i"), lon, units="degrees_east"),
        Variable.of("lat", ("j", "i"), lat, units="degrees_north"),
        *(
            Variable.of(n, ("depth", "j", "i")[-len(s) :], np.broadcast_to(0.0, s), coordinates="lon lat")
            for n, s in shapes.items()
        ),
    )


def _orbit(number: int, longitudes: int) -> tuple[Floats, Floats]:
    """The pixels of one turn, a scan line after another, and a cell apart."""
    cell = 2 * np.pi / longitudes
    angle, aside = np.meshgrid(
        np.arange(longitudes) * cell, (np.arange(_SWATH_CELLS) - _SWATH_CELLS / 2) * cell, indexing="ij"
    )
    ahead = np.cos(aside) * np.sin(angle)
    up = np.sin(aside)
    y = ahead * np.cos(_INCLINATION) - up * np.sin(_INCLINATION)
    z = ahead * np.sin(_INCLINATION) + up * np.cos(_INCLINATION)
    lon, lat = degrees_of(np.stack([np.cos(aside) * np.cos(angle), y, z], axis=-1))
    lon -= np.degrees(_DRIFT * (number + angle / (2 * np.pi)))
    return lon.ravel() % 360, lat.ravel()


def _write_observations(path: Path, longitudes: int) -> None:
    """Nine tenths are surface temperatures, in the order in which a satellite sees them; the rest are profiles."""
    generator = np.random.default_rng(1)
    wanted = int(_OBSERVATIONS_A_COLUMN * longitudes * (longitudes // 2))
    with open(path, "w") as file:

        def write(lon: Floats, lat: Floats, depth: Floats) -> None:
            value = _CLIMATE["theta"][0] + generator.standard_normal(len(lon))
            np.savetxt(file, np.column_stack([lon, lat, depth, value]), "theta,%.4f,%.4f,%.1f,%.3f,0.5")

        file.write("variable,lon,lat,level,value,error_sd\n")
        left = wanted * 9 // 10
        assignment = 0
        while left:
            lon, lat = _orbit(assignment, longitudes)
            at_sea = np.flatnonzero(sea_floor(lon, lat) > _DEPTHS[0])[:left]
            write(lon[at_sea], lat[at_sea], np.full(len(at_sea), _DEPTHS[0]))
            left = left - len(at_sea)
            assignment = assignment + 1
        floats = wanted // 10 // _FLOAT_LEVELS
        lon = generator.uniform(0, 360, 4 * floats)
        lat = np.degrees(np.arcsin(generator.uniform(-1, 1, 4 * floats)))
        deep = np.flatnonzero(sea_floor(lon, lat) > _DEPTHS[_FLOAT_LEVELS])[:floats]
        write(
            lon[deep].repeat(_FLOAT_LEVELS),
            lat[deep].repeat(_FLOAT_LEVELS),
            np.tile(_DEPTHS[:_FLOAT_LEVELS], len(deep)),
        )


def _write_member(path: Path, schema: Schema, catalog: Catalog, member: int, length_km: float) -> None:
    grid = schema.fields[0].grid
    file = FieldFile(path, [""], {}, np.dtype(np.float32))
    modes = RandomFields(grid, length_km).by_waves(np.random.default_rng([2, member]), _MODES)
    shapes = np.cos(np.outer(np.linspace(0, np.pi, len(_DEPTHS)), np.arange(_MODES))) / _MODES**0.5
    with contextlib.closing(FieldWriter(file, schema, lambda: catalog)) as writer:
        writer.create()
        for rows in cut_across_planes(schema.fields[0], _SLAB_VALUES):
            wet = sea_floor(*grid.coordinates(np.arange(rows.columns.start, rows.columns.stop))) > _DEPTHS[:, None]
            fields = modes(rows.columns)
            for k, field in enumerate(schema.fields):
                mean, spread = _CLIMATE[field.name]
                values = np.where(wet, mean + spread * shapes @ np.roll(fields, k, 0), np.nan)[: field.planes]
                slab = Slab(field, rows.box[-len(field.dims) :])
                writer.write(MemberSlab(range(1), slab), values[None])


def write_ocean(world: World, folder: Path, longitudes: int, members: int) -> dict[str, Any]:
    """Collective; returns the settings. At every size a column has as many values, and sees as many observations."""
    settings: dict[str, Any] = {
        "folder": str(folder),
        "ensemble": {"files": "prior/*.nc", "variables": list(_CLIMATE)},
        "filter": {"precision": "float32"},
    }
    cutoff_km = _CUTOFF_CELLS * 2 * np.pi * EARTH_RADIUS_KM / longitudes
    with world.together():
        folder.mkdir(parents=True, exist_ok=True)
        if world.rank == world.size - 1:
            _write_observations(folder / "obs.csv", longitudes)
        if world.rank < members:
            catalog = _catalog(longitudes)
            schema = infer_schema(catalog, load_config(settings))
            for member in range(world.rank, members, world.size):
                _write_member(folder / "prior" / f"mem{member + 1:03d}.nc", schema, catalog, member, cutoff_km / 3)
    return settings | {
        "observations": {"files": "obs.csv", "order": "parallel"},
        "localization": {"cutoff_km": cutoff_km},
    }
