"""Members in GRIB, made from ecCodes' own samples, against the same values in memory."""

import sys

import eccodes
import numpy as np
import pyproj
import pytest

import parenkf
from parenkf import InputError
from parenkf.storage.formats.registry import catalog_in

from grib_support import OBSERVATIONS, case, decoded, message
from support import STILL, close, merged, read, run, write_csv


def member(number, sample="regular_ll_pl_grib2", land=False, **keys):
    """t on two levels, from the bottom up, and a message that is not analysed."""
    generator = np.random.default_rng(number)

    def values(count):
        return np.where(land & (np.arange(count) % 11 == 0), np.nan, 280 + generator.standard_normal(count))

    as_member = {"productDefinitionTemplateNumber": 1} if "grib2" in sample else {"localDefinitionNumber": 1}
    keys = as_member | {"number": number, "bitsPerValue": 24} | keys
    wanted = (("t", 850), ("z", 500), ("t", 500))
    return [message(sample, values, shortName=name, level=level, **keys) for name, level in wanted]


@pytest.mark.parametrize(
    ("sample", "keys"),
    [
        ("regular_ll_pl_grib1", {"land": True}),
        ("regular_ll_pl_grib2", {"packingType": "grid_ccsds", "land": True}),
        ("regular_ll_pl_grib2", {"packingType": "grid_complex_spatial_differencing", "bitsPerValue": 16}),
        ("reduced_gg_pl_32_grib2", {}),
    ],
)
def test_members_in_one_file(tmp_path, sample, keys):
    settings = case(
        tmp_path, [b"".join(b"HEADER\r\n" + own for k in (3, 0, 1, 2) for own in member(k, sample, **keys))]
    )
    assert parenkf.analyze_files(settings)["counts"]["assimilated"] == 2
    prior, posterior = (
        decoded(folder / "m0.grib", "shortName", "packingType") for folder in (tmp_path, tmp_path / "posterior/members")
    )
    assert [old[0] == new[0] for old, new in zip(prior, posterior, strict=True)] == [False, True, False] * 4
    assert [own[-1] for own in prior] == [own[-1] for own in posterior]
    assert (tmp_path / "posterior/members/m0.grib").read_bytes().count(b"HEADER\r\n") == 12

    t, found = (np.reshape([own[1] for own in each if own[4] == "t"], (4, 2, -1)) for each in (prior, posterior))
    lon, lat = prior[0][2:4]
    if "regular" in sample:
        lon, lat = lon[lat == lat[0]], lat[lon == lon[0]]
        t = t.reshape(4, 2, len(lat), len(lon))
    coords = {"lon": lon, "lat": lat, "pressure": [850.0, 500.0]}
    expected = parenkf.analyze({"t": t}, OBSERVATIONS, coords=coords, cutoff_km=1500.0).ensemble["t"]
    close(found, expected.reshape(found.shape), 2e-3 if "pack" in str(keys) else 1e-5)
    assert np.nanmax(np.abs(expected - t)) > 0.5


@pytest.mark.parametrize(("east", "north"), [(1, 1), (1, -1), (-1, 1)])
def test_a_projected_grid_in_each_direction_of_scanning(tmp_path, east, north):
    keys = {"Nx": 4, "Ny": 3, "numberOfDataPoints": 12, "DxInMetres": 1e5, "DyInMetres": 1e5, "LaDInDegrees": 60}
    keys |= {"iScansNegatively": int(east < 0), "jScansPositively": int(north > 0), "orientationOfTheGridInDegrees": 0}
    keys |= {"latitudeOfFirstGridPointInDegrees": 55, "longitudeOfFirstGridPointInDegrees": 10, "shapeOfTheEarth": 6}
    (tmp_path / "m.grib").write_bytes(
        message("polar_stereographic_pl_grib2", np.ones, resolutionAndComponentFlags=8, shortName="u", **keys)
    )
    catalog = catalog_in(tmp_path / "m.grib")
    projection = pyproj.Proj(proj="stere", lat_0=90, lat_ts=60, R=6371229)
    x, y = projection(10, 55)
    lon, lat = projection(*np.meshgrid(x + east * 1e5 * np.arange(4), y + north * 1e5 * np.arange(3)), inverse=True)
    close([catalog["longitude"].values, catalog["latitude"].values], [lon, lat], 1e-4)
    assert catalog["u"].text("standard_name") == "x_wind"


def test_model_levels_have_their_pressure(tmp_path):
    """The half levels are at 0, 20,000 + 0.4 ps, and ps. So the two levels are at 300 and 800 hPa."""

    def one(offset):
        keys = {"typeOfLevel": "hybrid", "PVPresent": 1, "pv": [0.0, 2e4, 0.0, 0.0, 0.4, 1.0], "shortName": "t"}
        levels = [
            message("regular_ll_pl_grib2", lambda n, k=k: np.full(n, 200.0 + 40 * k + offset), **keys, level=k)
            for k in (1, 2)
        ]
        return b"".join([*levels, message("regular_ll_sfc_grib2", lambda n: np.full(n, 1e5), shortName="sp")])

    settings = case(tmp_path, [one(-1), one(1)])
    (tmp_path / "obs.csv").write_text(
        "variable,lon,lat,level (hPa),value,error_sd\nt,9,42,300.0001,243,1\nt,9,42,799.9999,283,1\n"
    )
    parenkf.analyze_files(settings)
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), [240, 280], 1e-3)
    assert np.ptp(decoded(tmp_path / "posterior/members/m0.grib")[0][1]) > 1, "a constant field has no bits at first"


def test_complex_packing_keeps_its_step(tmp_path):
    """Its `bitsPerValue` is not the precision. Taken for that, each cycle would lose some."""
    keys = {"packingType": "grid_complex_spatial_differencing", "bitsPerValue": 12}
    assert parenkf.analyze_files(case(tmp_path, [b"".join(member(k, **keys)) for k in range(3)]))["warnings"] == []
    prior, posterior = (
        [own[-1] for own in decoded(folder / "m0.grib", "binaryScaleFactor")]
        for folder in (tmp_path, tmp_path / "posterior/members")
    )
    assert max(np.subtract(posterior, prior)) <= 0


def sections_of(content):
    position = 16
    while content[position : position + 4] != b"7777":
        length = int.from_bytes(content[position : position + 4])
        yield content[position : position + length]
        position += length


def as_one_message(first, second):
    """The second field has sections 4 to 7, and refers to the first one's bitmap."""
    repeated = [b"\0\0\0\6\6\xfe" if own[4] == 6 else own for own in sections_of(second) if own[4] >= 4]
    body = b"".join([*sections_of(first), *repeated]) + b"7777"
    return first[:8] + (16 + len(body)).to_bytes(8) + body


@pytest.mark.parametrize("command", [parenkf.analyze_files, parenkf.cycle])
def test_a_message_of_two_fields_gives_what_two_messages_do(tmp_path, command):
    found = []
    for name, join in (("apart", bytes.__add__), ("joined", as_one_message)):
        (tmp_path / name).mkdir()
        members = [own[0] + join(*own[1:]) for own in (member(k, land=True) for k in range(3))]
        settings = case(tmp_path / name, members, model=STILL["model"], cycle={"count": 1, "hours": 6})
        write_csv(
            tmp_path / name / "obs.csv",
            OBSERVATIONS | {"time": "2021-03-05T00:00"} if command is parenkf.cycle else OBSERVATIONS,
        )
        command(settings)
        result = tmp_path / name / "posterior/members/m1.grib"
        eccodes.codes_grib_multi_support_on()
        try:
            found.append([[own[1], *own[4:]] for own in decoded(result, "shortName", "level", "dataDate")])
        finally:
            eccodes.codes_grib_multi_support_off()
    np.testing.assert_equal(*found)
    assert len(found[1]) == 3 and result.read_bytes().count(b"GRIB") == (3 if command is parenkf.cycle else 2)


def test_a_stride_updates_messages_where_they_lie(tmp_path):
    members = [b"".join(member(k, land=True)) for k in range(4)]
    settings = merged(case(tmp_path, members), localization={"stride": 2})
    assert parenkf.analyze_files(settings)["in_slabs"]
    found = (tmp_path / "posterior/members/m2.grib").read_bytes()
    assert not parenkf.analyze_files(merged(settings, output={"influence": True}), overwrite=True)["in_slabs"]
    assert found == (tmp_path / "posterior/members/m2.grib").read_bytes() != members[2]


def test_an_increment_that_the_packing_rounds_away(tmp_path):
    settings = case(tmp_path, [b"".join(member(k, bitsPerValue=6)) for k in range(3)])
    (warning,) = parenkf.analyze_files(merged(settings, observations={"error_scale": {"t": 40.0}}))["warnings"]
    assert "most of its increment is rounded away" in warning


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda own: b"".join(own)[:-20], "its message 3 is cut short"),
        (lambda own: own[0] + b"XXXX" + own[1][4:] + own[2], "its message 2 is cut short or damaged"),
        (lambda own: b"".join(own + own[:1]), "same member, time and level in the messages 1 and 4"),
        (lambda own: b"".join(own + member(7)[:2]), "no message for member 7 at 2021-03-04T18:00:00 and level 500"),
        (lambda own: message("sh_pl_grib2", shortName="t"), "spherical harmonics"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, spoil, words):
    with pytest.raises(InputError, match=words):
        parenkf.analyze_files(case(tmp_path, [spoil(member(0)), spoil(member(1))]))


def test_an_index_may_come_before_the_first_message(tmp_path):
    settings = case(tmp_path, [bytes(12_000) + b"".join(member(k)) for k in range(3)])
    assert parenkf.analyze_files(settings)["counts"]["assimilated"] == 2


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    settings = case(tmp_path, [b"".join(member(k)) for k in range(2)])
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match=r"pip install 'parenkf\[grib\]'"):
        parenkf.analyze_files(settings)


def test_every_command_from_one_file(tmp_path):
    """Spherical harmonics and an accumulation come along, and only what was forecast gets a later date."""
    rain = message(
        "regular_ll_sfc_grib2",
        lambda n: np.arange(n) / 99,
        productDefinitionTemplateNumber=8,
        paramId=228228,
        stepRange="0-6",
    )
    (tmp_path / "one.grib").write_bytes(b"".join([*member(0), rain]) + message("sh_pl_grib2", shortName="vo"))
    config = run("init", "one.grib", cwd=tmp_path)
    assert 'variables = ["t", "tp", "z"]' in config and "spherical harmonics" in config
    (tmp_path / "start.toml").write_text(config + "[noise]\nsd = { t = 1.0, tp = 0.1 }\n")
    run("perturb", "start.toml", "--members=3", "--set=output.directory=start", cwd=tmp_path)
    settings = case(tmp_path, [], ensemble={"files": "start/members/*.grib", "variables": ["t", "tp"]})
    write_csv(tmp_path / "obs.csv", OBSERVATIONS | {"time": "2021-03-05T03:00"})
    assert parenkf.cycle(settings | {"model": STILL["model"], "cycle": {"count": 1, "hours": 9}})["assimilated"] == 2
    result = tmp_path / "posterior/members/one_003.grib"
    catalog = catalog_in(result)
    times = {name: catalog[catalog[name].text("coordinates").split()[0]].values for name in ("t", "tp", "z")}
    assert [(times[name] - times["z"]) / 3600 for name in ("t", "tp")] == [9, 15]
    assert result.read_bytes().endswith(message("sh_pl_grib2", shortName="vo"))
    assert "analysis.png" in run("plot", tmp_path / "posterior")
