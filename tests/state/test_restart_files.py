"""What the restarts of CLM, ICON, CAM, FESOM, ROMS and FMS spell differently from their other files."""

import numpy as np
import pytest
import xarray as xr

import parenkf
from parenkf.state.catalog import File, Variable, catalog_of
from parenkf.state.conventions.registry import convention_of
from parenkf.state.coordinates import is_longitude
from parenkf.state.proposal import state_variables

from support import close


def catalog_with(attrs=None, **variables):
    """Each variable is its dimensions and its values."""
    found = [Variable.of(name, *own) for name, own in variables.items()]
    for variable in found:
        variable.file = File(attrs=attrs or {})
    return catalog_of(*found)


def test_snow_that_a_member_of_clm_lacks_keeps_its_temperature():
    deviation = np.array([-1.0, 0, 1])
    t = 265 + deviation[:, None, None] + np.zeros((2, 3))
    t[1, :, 0] = 0
    places = {"cols1d_lon": ("column", [0.0, 1]), "cols1d_lat": ("column", [60.0, 60])}
    prior = xr.Dataset({"T_SOISNO": (("member", "column", "levtot"), t), **places})
    observed = {"variable": "T_SOISNO", "lon": [0.0], "lat": 60.0, "level": 2, "value": 2.0, "error_sd": 1.0}
    result = parenkf.analyze(prior, observed, precomputed=deviation[:, None], cutoff_km=1e3)
    found = result.ensemble.T_SOISNO.values
    assert np.array_equal(found[:, :, 0], t[:, :, 0])
    close(found[:, 0, 1:].mean(), 266, 1e-9)


def test_the_dates_of_clm_and_icon():
    clm = catalog_with(
        levgrnd=(("levgrnd",), [1, 2]), timemgr_rst_curr_ymd=((), 20200131), timemgr_rst_curr_tod=((), 1800)
    )
    assert convention_of(clm).date() == "2020-01-31 00:30:00"
    icon = catalog_with({"uuidOfHGrid": "0", "tc_startdate": "2020-01-01T06:00:00.000"}, **{"qv.TL2": (("c",), [1, 2])})
    assert convention_of(icon).date().startswith("2020-01-01T06")
    assert list(convention_of(icon).bounds().bounds) == ["qv.TL2"]


def test_cam_restarts_from_its_potential_temperature():
    catalog = catalog_with(**dict.fromkeys(["hyam", "hybm", "PT", "DELP", "PS"], (("lev",), [1, 2])))
    assert state_variables(catalog, convention_of(catalog), [catalog]) == ["PT", "DELP", "PS"]


def test_a_restart_of_fesom_has_a_sea_floor():
    catalog = catalog_with(iter=((), 1), temp=(("nz_1", "node"), np.ones((3, 2))), nlevels_nod2D=(("node",), [3, 4]))
    land = convention_of(catalog).land(catalog["temp"])
    assert (land.variable.name, land.counts_levels, land.spare_levels) == ("nlevels_nod2D", True, 1)


@pytest.mark.parametrize(
    ("name", "units", "score"),
    [("grid_longitude_at_cell_center", "degree_east", 2), ("grid_longitude", "degrees", 0)],
)
def test_roms_longitudes_are_not_rotated(name, units, score):
    assert is_longitude(Variable.of("lon_rho", ("x",), [1], standard_name=name, units=units)) == score


def test_one_piece_of_a_restart_is_warned_of():
    (warning,) = convention_of(catalog_with({"NumFilesInSet": 4}, t=((), 1))).all_warnings(["t"], [])
    assert "one of 4 pieces" in warning
