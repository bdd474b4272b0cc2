"""A single column takes the observations within its cell."""

import numpy as np
import pytest

from support import EAST, NORTH, analyze_in, statuses

BOUNDS = {"lon_bnds": ("two", [254.0, 255.0]), "lat_bnds": ("two", [59.75, 60.25])}
# Half a degree of latitude is 55.6 km, and at 60 degrees north so is one of longitude.
AREA = {"area": ("", 55.6**2, {"units": "km^2"})}


@pytest.mark.parametrize(("extent", "beside"), [(BOUNDS, "assimilated"), (AREA, "assimilated"), ({}, "outside")])
def test_the_cell_is_known_from_its_bounds_or_its_area(tmp_path, extent, beside):
    column = {
        "lon": ("", -105.5, EAST | {"bounds": "lon_bnds"}),
        "lat": ("", 60.0, NORTH | {"bounds": "lat_bnds"}),
        "z": ("z", [0.5, 1.5], {"units": "m", "positive": "down"}),
        "t": ("member z", np.arange(8.0).reshape(4, 2), {"coordinates": "lon lat"}),
    }
    places = {"lon": [-105.5, -105.95, -105.05, -104.95, -105.5], "lat": [60, 60.2, 59.8, 60, 60.3]}
    out = analyze_in(tmp_path, column | extent, places | {"variable": "t", "level": 1, "value": 3.0, "error_sd": 1.0})
    assert statuses(out) == ["assimilated", beside, beside, "outside", "outside"]
