"""Every convention. The first that recognizes a member applies."""

from parenkf import entry_points
from parenkf.entry_points import parts_in, warn_of_failures
from parenkf.errors import InputError, warn
from parenkf.state.catalog import Catalog
from parenkf.state.conventions import (
    cam,
    cice,
    clm,
    fesom,
    fv3,
    fvcom,
    icon,
    ioapi,
    mitgcm,
    mom6,
    mpas,
    nemo,
    noah_mp,
    pop,
    roms,
    wrf,
)
from parenkf.state.conventions.convention import Convention

CONVENTIONS: list[type[Convention]] = [
    noah_mp.NoahMP,  # before WRF, whose dimensions it has
    wrf.WRF,
    ioapi.IOAPI,
    fvcom.FVCOM,
    mpas.MPAS,
    fv3.FV3,
    clm.CLM,
    cam.CAM,
    icon.ICON,
    mitgcm.MITgcm,
    mom6.MOM6,
    nemo.NEMO,
    roms.ROMS,
    fesom.FESOM,
    cice.CICE,  # before POP, whose grid it shares
    pop.POP,
]


def _recognized_by_another_package(catalog: Catalog) -> Convention | None:
    warn_of_failures(entry_points.CONVENTIONS)
    for part in parts_in(entry_points.CONVENTIONS).values():
        try:
            with part.blamed("tell whether the members are its model's"):
                convention = part.found(catalog)
                if convention.is_recognized():
                    return convention  # type: ignore[no-any-return]
        except InputError as error:
            warn(f"{error}; they are taken not to be")
    return None


def convention_of(catalog: Catalog) -> Convention:
    """Return the first that recognizes a member, those of other packages first; or else plain CF."""
    candidates = (family(catalog) for family in CONVENTIONS)
    built_in = (convention for convention in candidates if convention.is_recognized())
    return _recognized_by_another_package(catalog) or next(built_in, Convention(catalog))


def stale_attributes() -> set[str]:
    """Return every family's stale attributes, since a file may have been cut so that it is not recognized."""
    others = [part.found for part in parts_in(entry_points.CONVENTIONS).values()]
    return {name for family in (*CONVENTIONS, *others) for name in family.stale_attributes}
