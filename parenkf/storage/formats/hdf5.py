"""HDF5 files whose values lie in other files, and writing a file anew that holds them all itself."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parenkf.errors import InputError
from parenkf.storage.extents import is_hdf5, open_hdf5
from parenkf.storage.formats.netcdf_values import boxes
from parenkf.storage.netcdf import attributes, open_to_write, read_errors, reading, writing

_KEPT_FILTERS = ("complevel", "shuffle", "fletcher32")


def _named_in(group: Any) -> Iterator[str]:
    """The files that a group's external links, virtual datasets and external datasets name."""
    import h5py

    for name in group.id:
        link = group.id.links.get_info(name).type
        if link == h5py.h5l.TYPE_EXTERNAL:
            yield os.fsdecode(group.id.links.get_val(name)[0])
        elif link == h5py.h5l.TYPE_HARD:
            item = h5py.h5o.open(group.id, name)
            if isinstance(item, h5py.h5d.DatasetID):
                storage = item.get_create_plist()
                yield from (os.fsdecode(storage.get_external(k)[0]) for k in range(storage.get_external_count()))
                if storage.get_layout() == h5py.h5d.VIRTUAL:
                    yield from (storage.get_virtual_filename(k) for k in range(storage.get_virtual_count()))


def data_elsewhere(path: Path) -> list[Path]:
    """Return the other files in which a file's variables have their values. Only HDF5 has such."""
    with read_errors(path):
        if not is_hdf5(path):
            return []
        with open_hdf5(path) as root:
            names = dict.fromkeys(name for name in _named_in(root) if name != ".")
    # The library looks beside the file first, and then in the working folder.
    return [
        Path(name) if os.path.exists(name) and not (path.parent / name).exists() else path.parent / name
        for name in names
    ]


def _copy_group(old: Any, new: Any) -> None:
    new.setncatts(attributes(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in old.variables.items():
        attrs = attributes(variable)
        filters = variable.filters() or {}
        chunk = variable.chunking()
        copy = new.createVariable(
            name,
            variable.datatype,
            variable.dimensions,
            compression="zlib" if filters.get("zlib") else None,
            chunksizes=chunk if isinstance(chunk, list) else None,
            endian=variable.endian(),
            fill_value=attrs.pop("_FillValue", None),
            **{key: filters[key] for key in _KEPT_FILTERS if key in filters},
        )
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
        copy.setncatts(attrs)
        for box in boxes(variable.shape) if variable.size else ():
            copy[box] = variable[box]
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name))


def write_anew(source: Path, target: Path) -> None:
    """Replace `target` by a netCDF file with the dimensions, attributes and stored values of `source`."""
    target.unlink(missing_ok=True)
    with reading(source) as old, writing(target) as new:
        try:
            _copy_group(old, new)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{source} cannot be changed, nor written anew ({error}); convert it with nccopy"
            ) from None


def open_to_change(path: Path) -> Any:
    """A result, as `open_to_write` gives it. The library reads some HDF5 files that it will not change as they are."""
    try:
        return open_to_write(path, "a")
    except OSError:
        old = path.replace(path.with_name(f".{path.name}.old"))
        write_anew(old, path)
        old.unlink()
        return open_to_write(path, "a")
