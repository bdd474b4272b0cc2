"""Cutting a file into pieces as each model does, and joining them again, by the models' own rules."""

import itertools

import netCDF4
import numpy as np

from support import write_netcdf

AXES = {"fms": ("j", "i"), "nemo": ("y", "x"), "croco": ("eta_rho", "xi_rho"), "ucla": ("eta_rho", "xi_rho")}
AXES["mitgcm"] = ("Y", "X")
NAMES = {"fms": "rst.nc.{:04}", "nemo": "rst_{:04}.nc", "croco": "rst.{}.nc", "ucla": "rst.{:02}.nc"}
NAMES["mitgcm"] = "rst.t{:03}.nc"


def _claims(model, number, count, place, layout, box, inner, shape):
    """A piece's global attributes. Pairs are (y, x) here, and (x, y) in the files."""
    if model == "nemo":
        pairs = {
            "size_global": shape,
            "size_local": [side.stop - side.start for side in box],
            "position_first": [side.start + 1 for side in box],
            "halo_size_start": [part.start - side.start for side, part in zip(box, inner, strict=True)],
            "halo_size_end": [side.stop - part.stop for side, part in zip(box, inner, strict=True)],
        }
        claims = {f"DOMAIN_{name}": pair[::-1] for name, pair in pairs.items()}
        return claims | {"DOMAIN_number": number, "DOMAIN_number_total": count}
    return {
        "fms": {"NumFilesInSet": layout[0] * layout[1]},
        "croco": {"partition": [*place[::-1], *layout[::-1]]},
        "ucla": {"partition": [number, count, box[1].start + 1, box[0].start + 1]},
        "mitgcm": {
            "tile_number": number,
            **{f"N{axis}": size for axis, size in zip("yx", shape, strict=True)},
            **{f"sN{axis}": size // n for axis, size, n in zip("yx", shape, layout, strict=True)},
        },
    }[model]


def write_pieces(folder, variables, model, layout, halo=0, absent=(), **options):
    """Write `variables`, whose last dimensions are j and i, in rows by columns of pieces. Returns each one's box.

    `absent` are the places (row, column) that get no file. NEMO does not count those.
    """
    shape = next(np.shape(values) for dims, values, *_ in variables.values() if dims.endswith("j i"))[-2:]
    edges = [np.linspace(0, size, n + 1).astype(int).tolist() for size, n in zip(shape, layout, strict=True)]
    every = list(itertools.product(*map(range, layout)))
    counted = [place for place in every if model != "nemo" or place not in absent]
    renamed = dict(zip("ji", AXES[model], strict=True))
    boxes = {}
    for number, place in enumerate(counted, model == "mitgcm"):
        inner = [slice(along[k], along[k + 1]) for along, k in zip(edges, place, strict=True)]
        box = [slice(max(s.start - halo, 0), min(s.stop + halo, n)) for s, n in zip(inner, shape, strict=True)]
        sides = dict(zip("ji", box, strict=True))
        cut = {}
        for name, (dims, values, *attrs) in variables.items():
            part = np.asarray(values)[tuple(sides.get(dim, slice(None)) for dim in dims.split())]
            cut[renamed.get(name, name)] = " ".join(renamed.get(dim, dim) for dim in dims.split()), part, *attrs
        for dim, side, size in zip("ji", box, shape, strict=True) if model == "fms" else ():
            _, axis, *attrs = cut.get(dim, (dim, np.arange(size, dtype=float)[side]))
            cut[dim] = dim, axis, dict(*attrs, domain_decomposition=np.int32([1, size, side.start + 1, side.stop]))
        claims = _claims(model, number, len(counted), place, layout, box, inner, shape)
        if place not in absent:
            path = folder / NAMES[model].format(number)
            write_netcdf(path, cut, file_attrs={key: np.int32(value) for key, value in claims.items()}, **options)
            boxes[path.name] = (..., *box)
    return boxes


def stored(path, name):
    """A variable's numbers as the file has them."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        return dataset[name][...]
