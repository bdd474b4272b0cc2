"""Every convention. The first that recognizes a member applies."""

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
    mom6.MOM6,
    nemo.NEMO,
    roms.ROMS,
    fesom.FESOM,
    cice.CICE,  # before POP, whose grid it shares
    pop.POP,
]


def convention_of(catalog: Catalog) -> Convention:
    """The first that recognizes a member, or else plain CF."""
    candidates = (family(catalog) for family in CONVENTIONS)
    return next((convention for convention in candidates if convention.is_recognized()), Convention(catalog))


def stale_attributes() -> set[str]:
    """Those of any family, since a file may have been copied or cut so that it is no longer recognized."""
    return {name for family in CONVENTIONS for name in family.stale_attributes}
