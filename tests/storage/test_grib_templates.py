"""GRIB's grids, levels and packings, against PROJ and the standard."""

import eccodes
import numpy as np
import pyproj
import pytest

import parenkf
from parenkf import InputError
from parenkf.storage.formats.registry import catalog_in

from grib_support import case, decoded, message
from support import close, merged, read, statuses

ROTATED = {"latitudeOfSouthernPoleInDegrees": -40.0, "longitudeOfSouthernPoleInDegrees": 10.0}
_POLE = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
_CRS = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **_POLE})
true_position = pyproj.Transformer.from_crs(_CRS, _CRS.source_crs, always_xy=True).transform
HEADER = "variable,lon,lat,level (hPa),value,error_sd\n"


def catalog_of(folder, *messages):
    (folder / "one.grib").write_bytes(b"".join(messages))
    return catalog_in(folder / "one.grib")


def even(value, sample="regular_ll_pl_grib2", **keys):
    return message(sample, lambda count: np.full(count, float(value)), **keys)


def analysed(folder, make, variables, rows, **changes):
    """Three members of the messages that `make` gives for each one's deviation."""
    settings = case(folder, [b"".join(make(own)) for own in (-1, 0, 1)], ensemble={"variables": variables})
    (folder / "obs.csv").write_text(rows)
    return parenkf.analyze_files(merged(settings, **changes))


def assert_same_places(catalog, lon, lat, degrees):
    close(catalog["latitude"].values.ravel(), lat.ravel(), degrees)
    east = (catalog["longitude"].values.ravel() - lon.ravel() + 180) % 360 - 180
    assert np.abs(east * np.cos(np.radians(lat.ravel()))).max() < degrees


@pytest.mark.parametrize("sample", ["ll_pl_grib1", "ll_pl_grib2", "gg_pl_grib2"])
def test_a_rotated_grid_lies_where_proj_puts_it(tmp_path, sample):
    (tmp_path / "plain.grib").write_bytes(even(1, f"rotated_{sample}", latitudeOfSouthernPoleInDegrees=-90.0))
    lon, lat = decoded(tmp_path / "plain.grib")[0][2:4]
    catalog = catalog_of(tmp_path, even(1, f"rotated_{sample}", **ROTATED))
    assert_same_places(catalog, *true_position(lon, lat), 1e-4)


@pytest.mark.parametrize("sample", ["rotated_ll_pl_grib2", "rotated_gg_pl_grib2"])
def test_winds_along_a_grid_that_runs_southward_are_turned(tmp_path, sample):
    def winds(deviation):
        keys = ROTATED | {"uvRelativeToGrid": 1, "level": 850}
        return [even(10 + deviation, sample, shortName="u", **keys), even(0, sample, shortName="v", **keys)]

    lon, lat = true_position(20, 5)
    quantities = {"quantities": {"V": "northward_wind"}}
    analysed(tmp_path, winds, ["u", "v"], f"{HEADER}V,{lon},{lat},850,0,1\n", observations=quantities)
    to_the_pole = pyproj.Geod(a=1, b=1).inv(lon, lat, 190, 40)[0]
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), [-10 * np.sin(np.radians(to_the_pole))], 0.03)


@pytest.mark.parametrize(
    ("keys", "proj"),
    [
        (
            {"gridDefinitionTemplateNumber": 20, "shapeOfTheEarth": 5, "orientationOfTheGridInDegrees": 20}
            | {"DxInMetres": 4e5, "DyInMetres": 4e5, "Nx": 5, "Ny": 3},
            "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=20 +ellps=WGS84",
        ),
        (
            {"gridDefinitionTemplateNumber": 10, "shapeOfTheEarth": 6, "orientationOfTheGridInDegrees": 0}
            | {"DiInMetres": 4e5, "DjInMetres": 4e5, "Ni": 5, "Nj": 3},
            "+proj=merc +lat_ts=60 +lon_0=180 +R=6371229",
        ),
        (
            {"gridDefinitionTemplateNumber": 31, "shapeOfTheEarth": 6, "LoVInDegrees": 175, "Latin1InDegrees": 50}
            | {"Latin2InDegrees": 65, "DxInMetres": 4e5, "DyInMetres": 4e5, "Nx": 5, "Ny": 3},
            "+proj=aea +lat_0=60 +lat_1=50 +lat_2=65 +lon_0=175 +R=6371229",
        ),
    ],
    ids=["an ellipsoid", "across the date line", "Albers"],
)
def test_a_projection(tmp_path, keys, proj):
    keys = keys | {"LaDInDegrees": 60, "numberOfDataPoints": 15, "jScansPositively": 0}
    keys |= {"longitudeOfFirstGridPointInDegrees": 170, "latitudeOfFirstGridPointInDegrees": 55}
    x, y = pyproj.Proj(proj)(170, 55)
    expected = pyproj.Proj(proj)(*np.meshgrid(x + 4e5 * np.arange(5), y - 4e5 * np.arange(3)), inverse=True)
    assert_same_places(catalog_of(tmp_path, even(1, **keys)), *expected, 1e-4)


def test_edition_1_rounds_the_step_between_latitudes(tmp_path):
    keys = {"Nj": 481, "latitudeOfFirstGridPointInDegrees": 60, "latitudeOfLastGridPointInDegrees": 20}
    content = message("regular_ll_sfc_grib1", lambda _: np.ones(481 * 16), jDirectionIncrementInDegrees=1 / 12, **keys)
    close(catalog_of(tmp_path, content)["latitude"].values, 60 - np.arange(481) / 12, 1e-9)


def test_a_grid_that_is_not_read_is_not_called_damaged(tmp_path):
    problem = catalog_of(tmp_path, message("regular_ll_pl_grib2", gridDefinitionTemplateNumber=2))["t"].problem
    assert "stretched_ll, which is not read" in problem


def test_more_values_than_points_is_damage(tmp_path):
    content = bytearray(message("regular_ll_pl_grib2", np.arange))
    content[eccodes.codes_get(eccodes.codes_new_from_message(bytes(content)), "offsetSection5") + 5] = 255
    with pytest.raises(InputError, match="message 1 .* more values than its grid has points"):
        catalog_of(tmp_path, bytes(content))


def test_levels(tmp_path):
    pressures = [even(1, scaleFactorOfFirstFixedSurface=0, scaledValueOfFirstFixedSurface=own) for own in (96250, 70)]
    assert catalog_of(tmp_path, *pressures)["isobaricInhPa"].values.tolist() == [0.7, 962.5]
    layers = [even(1, typeOfLevel="generalVerticalLayer", topLevel=n, bottomLevel=n + 1) for n in (1, 2)]
    assert catalog_of(tmp_path, *layers)["generalVerticalLayer"].values.tolist() == [1, 2]


def test_meanings(tmp_path):
    catalog = catalog_of(
        tmp_path,
        even(1, "regular_ll_sfc_grib2", shortName="t", typeOfLevel="tropopause"),
        even(1, "regular_ll_sfc_grib1", paramId=165),
        even(1, "regular_ll_sfc_grib2", centre=7, parameterCategory=3, parameterNumber=5),
    )
    found = [catalog[name].text("standard_name") for name in ("t", "u10", "orog")]
    assert found == ["", "eastward_wind", "surface_altitude"]


def test_model_levels_have_their_pressure_from_its_logarithm(tmp_path):
    """The two levels are at 300 and 800 hPa."""
    keys = {"typeOfLevel": "hybrid", "PVPresent": 1, "pv": [0.0, 2e4, 0.0, 0.0, 0.4, 1.0]}

    def member(deviation):
        levels = [even(200 + 40 * k + deviation, shortName="t", **keys, level=k) for k in (1, 2)]
        return [*levels, even(np.log(1e5), shortName="lnsp", **keys, level=1)]

    analysed(tmp_path, member, ["t"], f"{HEADER}t,9,42,300.01,243,1\nt,9,42,799.99,283,1\n")
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), [240, 280], 1e-2)


def test_each_file_keeps_its_level_and_a_control_may_have_more(tmp_path):
    for k in range(3):
        further = [even(5000, shortName="gh", level=level) for level in (300, 700) if k == 1]
        (tmp_path / f"t{k}.grib").write_bytes(b"".join([*further, even(250 + k, shortName="t", level=500)]))
        (tmp_path / f"u{k}.grib").write_bytes(even(10 + k, shortName="u", level=850))
    settings = case(tmp_path, [], ensemble={"files": "*.grib", "variables": ["t", "u"]})
    (tmp_path / "obs.csv").write_text(f"{HEADER}t,9,42,500,251,1\nu,9,42,850,11,1\nu,9,42,500,11,1\n")
    parenkf.analyze_files(settings)
    assert list(statuses(tmp_path / "posterior")) == ["assimilated", "assimilated", "outside"]
    (tmp_path / "t1.grib").write_bytes(
        b"".join([even(1, shortName="gh", level=500), even(1, shortName="t", level=400)])
    )
    with pytest.raises(InputError, match=r"t1\.grib is on another grid"):
        parenkf.analyze_files(settings, overwrite=True)


def test_another_period_or_time_is_named(tmp_path):
    def member(deviation):
        steps = "6-12" if deviation == 1 else "0-12"
        rain = even(5 + deviation, productDefinitionTemplateNumber=8, paramId=228228, stepRange=steps)
        return [rain, even(280 + deviation, shortName="t", step=0)]

    times, periods = analysed(tmp_path, member, ["tp", "t"], f"{HEADER}tp,9,42,,5,1\n")["warnings"]
    assert "t in " in times and "2021-03-04 18:00" in times
    assert "m2.grib ('time: sum (over 6 hours)')" in periods


@pytest.mark.parametrize("keys", [{"decimalPrecision": 1}, {"bitsPerValue": 9}])
@pytest.mark.parametrize("sample", ["regular_ll_pl_grib1", "regular_ll_pl_grib2"])
def test_what_no_observation_reaches_stays_and_bounds_hold(tmp_path, sample, keys):
    def member(deviation):
        return [message(sample, lambda n: 90 + 3 * deviation + 6 * np.sin(np.arange(n)), shortName="r", **keys)]

    rows = "variable,lon,lat,value,error_sd\nr,9,42,99,0.5\nr,25,10,84,0.5\n"
    changes = {"localization": {"cutoff_km": 900.0}, "bounds": {"r": [0.0, 100.03]}}
    analysed(tmp_path, member, ["r"], rows, **changes)
    for k in range(3):
        (_, old, lon, lat), (_, new, *_) = (
            decoded(folder / f"m{k}.grib")[0] for folder in (tmp_path, tmp_path / "posterior/members")
        )
        is_far = (np.hypot(lon - 9, lat - 42) > 15) & (np.hypot(lon - 25, lat - 10) > 15)
        close(new[is_far], old[is_far], 1e-4)
        assert np.abs(new - old).max() > 1 and new.max() <= 100.03
    assert new.max() > 99.9


def test_a_dry_member_with_a_decimal_scale_gains_rain(tmp_path):
    def member(deviation):
        content = bytearray(even(2 + 2 * deviation, shortName="r", decimalPrecision=1))
        if deviation < 0:  # ecCodes writes no scale for a constant field, but NCEP does
            content[eccodes.codes_get(eccodes.codes_new_from_message(bytes(content)), "offsetSection5") + 18] = 1
        return [bytes(content)]

    analysed(tmp_path, member, ["r"], "variable,lon,lat,value,error_sd\nr,10,42,4,0.01\n")
    close(decoded(tmp_path / "posterior/members/m0.grib")[0][1].max(), 4, 0.11)
