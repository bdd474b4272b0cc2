"""Every format of member files."""

import contextlib
import functools
from pathlib import Path

from parenkf.entry_points import MEMBER_FORMATS, parts_in
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.from_other_packages import OtherFormat
from parenkf.storage.formats.grib import Grib
from parenkf.storage.formats.netcdf import Netcdf
from parenkf.storage.formats.protocol import HasCompanions, MemberFormat, OpenFile, renamed_like
from parenkf.storage.formats.zarr_store import Zarr

FORMATS: dict[str, MemberFormat] = {
    "Zarr": Zarr(),
    "GRIB": Grib(),
    "netCDF": Netcdf(),
}


@functools.cache
def _of_other_packages() -> list[MemberFormat]:
    return [OtherFormat(name, part) for name, part in parts_in(MEMBER_FORMATS).items()]


def format_of(path: Path) -> MemberFormat:
    """Other packages' formats come first. netCDF comes last, and says what is wrong with a file of no format."""
    others = [*_of_other_packages(), *(form for name, form in FORMATS.items() if name != "netCDF")]
    return next((form for form in others if form.recognizes(path)), FORMATS["netCDF"])


def companions_of(path: Path) -> list[Path]:
    """Return the files beside a member's file that belong to it."""
    form = format_of(path) if _of_other_packages() else None
    return form.companions(path) if isinstance(form, HasCompanions) else []


def with_companions(path: Path, target: Path) -> list[tuple[Path, Path]]:
    """Return each file that must move for a member's file to go to `target`, with its own target."""
    return [(own, renamed_like(own, path, target)) for own in (*companions_of(path), path)]


def is_member(path: Path) -> bool:
    """Whether a path is a file, or a folder that some format recognizes."""
    return format_of(path).recognizes(path)


def opened(path: Path) -> contextlib.closing[OpenFile]:
    """A file in any format, open for the length of a `with` block."""
    return contextlib.closing(format_of(path).open(path))


def catalog_in(path: Path, member_dimension: str | None = None, is_grid: bool = False) -> Catalog:
    """The variables of a file in any format."""
    return format_of(path).catalog(path, member_dimension, is_grid)
