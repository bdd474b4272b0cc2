"""Where the points of a GRIB message lie. ecCodes says, but for the grids that it is known to misplace."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.storage.formats.grib_handle import Handle

RECTANGLES = ("regular_ll", "regular_gg")
PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area", "albers")
_WITH_SUBDOMAINS = ("lambert_lam", "polar_stereographic_lam", "mercator_lam")  # as HARMONIE and AROME may write
ROTATED = ("rotated_ll", "rotated_gg", "reduced_rotated_gg")
WITHOUT_POSITIONS = "unstructured_grid"  # they are in a file of their own
_KNOWN = (*RECTANGLES, *PROJECTED, *_WITH_SUBDOMAINS, *ROTATED, "reduced_gg", "reduced_ll", "healpix")


def obstacle(handle: Handle) -> str:
    """Return why the message's points cannot be placed, or nothing if they can."""
    form = handle.get("gridType", "")
    if handle.get("sphericalHarmonics", 0) or form in ("sh", "rotated_sh", "stretched_sh") or "_bf" in form:
        return "is in spherical harmonics or other waves; put it on a grid first"
    if form not in (*_KNOWN, WITHOUT_POSITIONS):
        return f"is on a grid of the type {form}, which is not read; put it on another grid first"
    if handle.get("alternativeRowScanning", 0) or (handle.get("jPointsAreConsecutive", 0) and form not in RECTANGLES):
        return "is scanned by columns, or in rows of alternating direction"
    if form in _WITH_SUBDOMAINS and not _runs_east_and_north(handle):
        return f"is on a grid of the type {form} that does not run east and north, which is not read"
    if form in ROTATED and handle.get("angleOfRotationInDegrees", 0.0):
        return "is on a grid that is turned about its own pole, which is not read"
    return ""


def _by_projection(handle: Handle, metres_along_x: float = 0.0) -> tuple[Floats, Floats]:
    import pyproj

    projection = pyproj.Proj(handle.get("projString", ""))
    steps = [handle.get(f"D{a}InMetres", 0.0) or handle.get(f"D{b}InMetres", 0.0) for a, b in ("xi", "yj")]
    x, y = projection(*(handle.get(f"{axis}OfFirstGridPointInDegrees", 0.0) for axis in ("longitude", "latitude")))
    row, column = np.indices((handle.get("Nj", 0), handle.get("Ni", 0))).reshape(2, -1)
    x = x + column * steps[0] * (-1 if handle.get("iScansNegatively", 0) else 1)
    y = y + row * steps[1] * (1 if handle.get("jScansPositively", 0) else -1)
    return projection(x + metres_along_x, y, inverse=True)  # type: ignore[no-any-return]


def _even_latitudes(handle: Handle) -> Floats:
    """Edition 1 rounds the increment to a thousandth of a degree, so only the first and last points are trusted."""
    ends = (handle.get(f"latitudeOf{end}GridPointInDegrees", 0.0) for end in ("First", "Last"))
    by_row = np.linspace(next(ends), next(ends), handle.get("Nj", 0))
    columns = handle.get("Ni", 0)
    return np.tile(by_row, columns) if handle.get("jPointsAreConsecutive", 0) else np.repeat(by_row, columns)


def _true_positions(handle: Handle, rotated_lon: Floats, rotated_lat: Floats) -> tuple[Floats, Floats]:
    """Tilt the sphere until its south pole is where the message puts it."""
    lon, lat = np.radians([rotated_lon, rotated_lat])
    tilt = np.radians(90 + handle.get("latitudeOfSouthernPoleInDegrees", 0.0))
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    east = np.degrees(np.arctan2(y, x)) + handle.get("longitudeOfSouthernPoleInDegrees", 0.0)
    return east, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _unrotated_positions(handle: Handle) -> tuple[Floats, Floats]:
    form = handle.get("gridType", "")
    if form == "rotated_ll":  # the only one of the rotated grids whose points ecCodes would turn
        handle.set(iteratorDisableUnrotate=1)
    lat = _even_latitudes(handle) if form in ("regular_ll", "rotated_ll") else handle.array("latitudes")
    return handle.array("longitudes"), lat


def _runs_east_and_north(handle: Handle) -> bool:
    return bool(handle.get("jScansPositively", 1) and not handle.get("iScansNegatively", 0))


def positions_of(handle: Handle) -> tuple[Floats, Floats]:
    """Return the longitude and the latitude of each point, in the order of the message's values."""
    form = handle.get("gridType", "")
    # ecCodes takes a projection's points to run east and north, and lacks Albers's and some ellipsoids.
    if form in PROJECTED and (form == "albers" or handle.get("earthIsOblate", 0) or not _runs_east_and_north(handle)):
        return _by_projection(handle)
    lon, lat = _unrotated_positions(handle)
    return _true_positions(handle, lon, lat) if form in ROTATED else (lon, lat)


def has_winds_along_grid(handle: Handle) -> bool:
    """Return whether u and v lie along the grid's x and y, and those are not east and north."""
    is_turned = handle.get("gridType", "") in (*PROJECTED, *_WITH_SUBDOMAINS, *ROTATED)
    return is_turned and bool(handle.get("resolutionAndComponentFlags", 0) & 8)


def needs_angle(handle: Handle) -> bool:
    """Return whether the order of the points hides which way u points. It is along rising x in any order."""
    is_reduced = handle.get("gridType", "").startswith("reduced")
    return has_winds_along_grid(handle) and (is_reduced or not _runs_east_and_north(handle))


def angle_of_x(handle: Handle) -> Floats:
    """Return the direction of rising x at each point, in radians anticlockwise from east."""
    if handle.get("gridType", "") in ROTATED:
        lon, lat = _unrotated_positions(handle)
        here, ahead = (_true_positions(handle, lon + degrees, lat) for degrees in (0, 1e-4))
    else:
        here, ahead = (_by_projection(handle, metres) for metres in (0, 10))
    east = ((ahead[0] - here[0] + 180) % 360 - 180) * np.cos(np.radians(here[1]))
    return np.arctan2(ahead[1] - here[1], east)
