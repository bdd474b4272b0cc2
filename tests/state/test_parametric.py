"""CF's appendix D. Each case has levels that were worked out by hand, where t is 10, 20 and 30."""

import numpy as np
import pytest

import parenkf

from support import EAST, NORTH, observe, three_members

FLAT = np.ones((2, 2))
COLUMN = {
    "lon": ("lon", [0.0, 20.0], EAST),
    "lat": ("lat", [20.0, 40.0], NORTH),
    "t": ("lev lat lon", np.reshape([10.0, 20.0, 30.0], (3, 1, 1)) * FLAT),
}


def field(value, units):
    return "lat lon", value * FLAT, {"units": units}


def coordinate(name, terms, values=(1.0, 2.0, 3.0), **others):
    return COLUMN | {"lev": ("lev", values, {"standard_name": name, "formula_terms": terms}), **others}


def at(folder, variables, units, levels, lat=30, **changes):
    given = {"variable": "t", "lon": 10, "lat": lat, f"level ({units})": levels}
    return observe(three_members(folder, variables, ["t"]), given, **changes)[0]


SIGMA = [-0.75, -0.5, -0.25]
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
CASES = {
    "ln pressure": (
        coordinate(
            "atmosphere_ln_pressure_coordinate", "p0: p0 lev: lev", np.log([1, 2, 4]), p0=("", 1000.0, {"units": "hPa"})
        ),
        "hPa",
        500,
    ),
    "sigma without a top": (
        coordinate("atmosphere_sigma_coordinate", "SIGMA: lev PS: ps", [0.2, 0.5, 0.9], ps=field(90, "kPa")),
        "hPa",
        450,
    ),
    "some of CDO's hybrid levels": (
        coordinate(
            "hybrid_sigma_pressure",
            "ap: hyam b: hybm ps: aps",
            [1.0, 3.0, 4.0],
            hyam=("nhym", [100.0, 150, 200, 50], {"units": "hPa"}),
            hybm=("nhym", [0, 0.1, 0.4, 0.9]),
            aps=field(1e5, "Pa"),
        ),
        "hPa",
        600,
    ),
    "hybrid height": (
        coordinate(
            "atmosphere_hybrid_height_coordinate",
            "a: a b: b orog: h",
            a=("lev", [0.1, 1, 5], {"units": "km"}),
            b=("lev", [1, 0.5, 0]),
            h=field(400, "m"),
        ),
        "m",
        1200,
    ),
    "SLEVE": (
        coordinate(
            "atmosphere_sleve_coordinate",
            "a: lev b1: b1 b2: b2 ztop: top zsurf1: large zsurf2: small",
            [0.0, 0.1, 1.0],
            b1=("lev", [1, 0.5, 0]),
            b2=("lev", [1, 0.1, 0]),
            top=("", 20.0, {"units": "km"}),
            large=field(400, "m"),
            small=field(50, "m"),
        ),
        "m",
        2205,
    ),
    "ocean sigma": (
        coordinate(
            "ocean_sigma_coordinate", "sigma: lev eta: e depth: h", SIGMA, e=field(200, "cm"), h=field(0.1, "km")
        ),
        "m",
        49,
    ),
    "ocean s": (  # with b = 1 the stretching in the middle is -1/2
        coordinate(
            "ocean_s_coordinate",
            "s: lev depth: h a: a b: b depth_c: hc",
            SIGMA,
            h=field(100, "m"),
            a=("", 5.0),
            b=("", 1.0),
            hc=("", 10.0),
        ),
        "m",
        -50,
    ),
    "g1": (
        coordinate(
            "ocean_s_coordinate_g1",
            "s: lev C: c depth: h depth_c: hc",
            SIGMA,
            c=("lev", [-0.6, -0.2, -0.1]),
            h=field(110, "m"),
            hc=("", 10.0),
        ),
        "m",
        25,
    ),
    "g2": (
        coordinate(
            "ocean_s_coordinate_g2",
            "s: lev C: c depth: h depth_c: hc",
            SIGMA,
            c=("lev", [-0.6, -0.2, -0.1]),
            h=field(75, "m"),
            hc=("", 25.0),
        ),
        "m",
        20.625,
    ),
    "sigma over z, as before CF 1.9": (
        coordinate(
            "ocean_sigma_z_coordinate",
            "sigma: s depth: h depth_c: hc nsigma: n zlev: z",
            s=("lev", [-0.25, -0.75, 0]),
            z=("lev", [-1.0, -2, -60]),
            h=field(100, "m"),
            hc=("", 40.0),
            n=("", 2),
        ),
        "m",
        30,
    ),
    "double sigma": (  # with depth = href the two parts meet at (z1 + z2) / 2
        coordinate(
            "ocean_double_sigma_coordinate",
            "sigma: lev depth: h z1: z1 z2: z2 a: a href: href k_c: k",
            [0.5, 1.5, 1.9],
            h=field(100, "m"),
            **{name: ("", value) for name, value in {"z1": 10.0, "z2": 30.0, "a": 1.0, "href": 100.0, "k": 1}.items()},
        ),
        "m",
        60,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_middle_level_lies_where_cf_says(tmp_path, name):
    assert at(tmp_path, *CASES[name]) == pytest.approx([20])


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        (coordinate("atmosphere_new_coordinate", "b: lev ps: ps", ps=field(1e5, "Pa")), "formula is not known"),
        (coordinate(HYBRID, "a: lev b: lev ps: ps", ps=field(1e5, "Pa")), "no p0"),
        (coordinate(HYBRID, "ap: lev b: lev ps: ps", ps=field(11.5, "K")), "ps is in 'K'"),
        (coordinate(HYBRID, "ap: lev b: lev ps: gone"), "gone, which is absent"),
    ],
)
def test_a_formula_that_cannot_be_used_is_named_where_it_is_needed(tmp_path, variables, words):
    with pytest.raises(parenkf.InputError, match=words):
        at(tmp_path, variables, "hPa", 500)
    assert at(tmp_path, variables, "1", 2) == pytest.approx([20])


def depths(values, units="m"):
    return COLUMN | {"lev": ("lev", values, {"units": units, "positive": "down"})}


def test_pressure_and_depth_in_the_sea(tmp_path):
    """TEOS-10's check value: at 4 degrees north, 1,000 dbar are 992.0919 m."""
    given = {"lat": ("lat", [0.0, 8.0], NORTH)}
    for levels, units, level in (
        (depths([0, 992.0919, 1002]), "dbar", 1000),
        (depths([0, 1000, 1010], "dbar"), "m", 992.0919),
    ):
        assert at(tmp_path, levels | given, units, level, lat=4) == pytest.approx([20], abs=1e-4)


def test_the_top_cell_reaches_the_surface_unless_it_is_of_a_subset(tmp_path):
    assert at(tmp_path, depths([5.0, 15, 30]), "m", [0, 2, 31]) == [10, 10, "outside"]
    assert at(tmp_path, depths([100.0, 150, 200]), "m", 50) == ["outside"]
    assert at(tmp_path, CASES["ocean sigma"][0], "m", [0, 90]) == pytest.approx([30, "outside"])


def test_levels_from_coordinates_that_the_variable_lists(tmp_path):
    t = (*COLUMN["t"], {"coordinates": "p"})
    in_each_column = {"t": t, "p": ("lev lat lon", 30 * t[1], {"units": "hPa"})}
    by_level = {"t": t, "lev": ("lev", [1, 2, 3]), "p": ("lev", [300.0, 600, 900], {"units": "hPa"})}
    for variables in (in_each_column, by_level):
        assert at(tmp_path, COLUMN | variables, "hPa", 600) == pytest.approx([20])
    scalar = {"t": ("lat lon", 20 * FLAT, {"coordinates": "p"}), "p": ("", 500.0, {"units": "hPa"})}
    assert at(tmp_path, COLUMN | scalar, "Pa", [5e4, 7e4]) == [20, "outside"]


def test_a_vanished_layer_bends_no_profile_beside_it(tmp_path):
    """All water is at 18 degrees. The last layer is a stale 3, and a millimetre thick, in the western columns."""
    thickness = 10 * np.ones((3, 2, 2))
    t = np.full((3, 2, 2), 18.0)
    thickness[2, :, 0] = 1e-3
    t[2, :, 0] = 3
    variables = depths([5.0, 50, 500]) | {"t": ("lev lat lon", t), "h": ("lev lat lon", thickness, {"units": "m"})}
    found = at(tmp_path, variables, "1", [5, 19, 24, 40], grid={"thickness": "h"})
    assert found == pytest.approx([18, 18, 18, "outside"])
