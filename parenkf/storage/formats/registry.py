"""Every format of member files."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

from parenkf.entry_points import MEMBER_FORMATS, PlugIn, part_named, parts_in
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.from_other_packages import OtherFormat
from parenkf.storage.formats.grib import Grib
from parenkf.storage.formats.mitgcm import MitgcmFiles
from parenkf.storage.formats.netcdf import Netcdf
from parenkf.storage.formats.protocol import HasCompanions, KnowsItsGrid, MemberFormat, OpenFile
from parenkf.storage.formats.zarr_store import Zarr
from parenkf.storage.pieces.format import Pieces


def format_of(path: Path) -> MemberFormat:
    """Return a file's format. Other packages' come first. netCDF comes last, and says what is wrong with any other."""
    others = [*_of_other_packages(), *(form for name, form in FORMATS.items() if name != "netCDF")]
    return next((form for form in others if form.recognizes(path)), FORMATS["netCDF"])


PIECES = Pieces(format_of)
FORMATS: dict[str, MemberFormat] = {
    "pieces": PIECES,
    "MITgcm": OtherFormat(functools.partial(PlugIn, "the reader of MITgcm's files", MitgcmFiles)),
    "Zarr": Zarr(),
    "GRIB": Grib(),
    "netCDF": Netcdf(),
}


@functools.cache
def _of_other_packages() -> list[MemberFormat]:
    return [OtherFormat(functools.partial(part_named, MEMBER_FORMATS, name)) for name in parts_in(MEMBER_FORMATS)]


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
    return [other for other in stored_files(path) if other != path]


def grid_files_beside(path: Path) -> list[Path]:
    """Return the files beside this one in which its model keeps the grid."""
    form: KnowsItsGrid | None = _format_that(KnowsItsGrid, path)
    return form.grid_files(path) if form else []


def stored_files(path: Path) -> list[Path]:
    """Return the files and folders that make up a member's file: itself with its companions, or its pieces."""
    return [file for file, _ in with_companions(path, path)]


def is_member(path: Path) -> bool:
    """Return whether a path is a file, or a folder that some format recognizes."""
    return os.path.exists(path) and format_of(path).recognizes(path)


def opened(path: Path) -> contextlib.closing[OpenFile]:
    """A file in any format, open for the length of a `with` block."""
    return contextlib.closing(format_of(path).open(path))


def catalog_in(path: Path, member_dimension: str | None = None, is_grid: bool = False) -> Catalog:
    """The variables of a file in any format."""
    return format_of(path).catalog(path, member_dimension, is_grid)
