"""Every format of member files."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from parenkf.entry_points import MEMBER_FORMATS, part_named, parts_in
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.from_other_packages import OtherFormat
from parenkf.storage.formats.grib import Grib
from parenkf.storage.formats.netcdf import Netcdf
from parenkf.storage.formats.protocol import HasCompanions, KnowsItsGrid, MemberFormat, OpenFile
from parenkf.storage.formats.zarr_store import Zarr

FORMATS: dict[str, MemberFormat] = {
    "Zarr": Zarr(),
    "GRIB": Grib(),
    "netCDF": Netcdf(),
}


@functools.cache
def _of_other_packages() -> list[MemberFormat]:
    return [OtherFormat(functools.partial(part_named, MEMBER_FORMATS, name)) for name in parts_in(MEMBER_FORMATS)]


def format_of(path: Path) -> MemberFormat:
    """Other packages' formats come first. netCDF comes last, and says what is wrong with a file of no format."""
    others = [*_of_other_packages(), *(form for name, form in FORMATS.items() if name != "netCDF")]
    return next((form for form in others if form.recognizes(path)), FORMATS["netCDF"])


@functools.cache
def _ours_that(offers: type) -> list[MemberFormat]:
    return [form for form in FORMATS.values() if isinstance(form, offers)]


def _format_that(offers: type, path: Path) -> Any:
    """Return a file's format, if it offers this protocol. Other formats are not asked, since that reads the file."""
    return next((form for form in (*_of_other_packages(), *_ours_that(offers)) if form.recognizes(path)), None)


def with_companions(path: Path, target: Path) -> list[tuple[Path, Path]]:
    """Return each file that must move for a member's file to go to `target`, with its own target."""
    form: HasCompanions | None = _format_that(HasCompanions, path)
    return form.moves(path, target) if form else [(path, target)]


def companions_of(path: Path) -> list[Path]:
    """Return the files beside a member's file that belong to it."""
    return [other for other, _ in with_companions(path, path) if other != path]


def grid_files_beside(path: Path) -> list[Path]:
    """Return the files beside this one in which its model keeps the grid."""
    form: KnowsItsGrid | None = _format_that(KnowsItsGrid, path)
    return form.grid_files(path) if form else []


def is_member(path: Path) -> bool:
    """Whether a path is a file, or a folder that some format recognizes."""
    return format_of(path).recognizes(path)


def opened(path: Path) -> contextlib.closing[OpenFile]:
    """A file in any format, open for the length of a `with` block."""
    return contextlib.closing(format_of(path).open(path))


def catalog_in(path: Path, member_dimension: str | None = None, is_grid: bool = False) -> Catalog:
    """The variables of a file in any format."""
    return format_of(path).catalog(path, member_dimension, is_grid)
