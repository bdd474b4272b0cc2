"""Whether a model could start from what `analyze`, `perturb` and the noise make."""

import inspect
import tomllib

import numpy as np
import pytest

import parenkf
from parenkf.errors import InputError

from support import EAST, NORTH, Still, close, members_in, merged, run, write_csv, write_netcdf, write_toml

GRID = {"lon": ("lon", [10.0, 11, 12, 13], EAST), "lat": ("lat", [0.0, 1, 2], NORTH), "z": ("z", [1.0, 2.0])}
FLAT, DEEP = "lat lon", "z lat lon"
MEMBERS = 6


def draws(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((MEMBERS, *shape, 3, 4))


def case(folder, fields, observed, value, file_attrs=None, grid=GRID, **settings):
    """`fields` are (dimensions, members[, attributes]); only the first is listed as analysed."""
    for k in range(MEMBERS):
        own = {name: (dims, x[k], *rest) for name, (dims, x, *rest) in fields.items()}
        write_netcdf(folder / f"prior/m{k}.nc", grid | own, file_attrs=file_attrs)
    row = {"variable": observed, "lon": 11, "lat": 1, "level": 1, "time": 1, "value": value, "error_sd": 0.1}
    write_csv(folder / "obs.csv", row)
    usual = {"ensemble": {"files": "prior/*.nc", "variables": list(fields)[:1]}, "observations": {"files": "obs.csv"}}
    return merged({"folder": folder, **usual}, **settings)


def analysed(settings, *names):
    summary = parenkf.analyze_files(settings, overwrite=True)
    return summary["warnings"], *(members_in(settings["folder"] / "posterior", name) for name in names)


def test_each_rule_against_its_formula(tmp_path):
    h, earlier, level, snow, q = (
        10 + draws(2),
        draws(2, seed=1),
        draws(seed=2),
        draws(2, seed=3),
        draws(2, seed=4) / 1e3,
    )
    snow[::2, 0] = 0
    fields = {"h": (DEEP, h), "hb": (DEEP, earlier), "sfc": (FLAT, level), "ice": (DEEP, snow), "q": (DEEP, q)}
    dependent = {
        "hb": {"of": "h"},
        "sfc": {"of": "h", "rule": "sum"},
        "ice": {"of": "h", "rule": "ratio"},
        "thm": {"of": ["h", "q"], "rule": "moist-theta", "offset": 300},
    }
    moist = (h + 300) * (1 + 461.6 / 287 * q) - 300
    settings = case(tmp_path, fields | {"thm": (DEEP, moist)}, "h", 12, dependent=dependent, inflation={"prior": 1.2})
    settings = merged(settings, ensemble={"variables": ["h", "q"]}, bounds={"h": [0, 12.05]})
    _, new, *found, new_q, new_moist = analysed(settings, "h", "hb", "sfc", "ice", "q", "thm")
    assert new.max() == 12.05
    for own, expected in zip(found, (earlier + new - h, level + (new - h).sum(1), snow * new / h), strict=True):
        close(own, expected)
    close(new_moist, (new + 300) * (1 + 461.6 / 287 * new_q) - 300)


@pytest.mark.parametrize("command", ["analyze", "perturb", "forecast"])
def test_all_time_levels_change_alike(tmp_path, command):
    t, before = draws(2), draws(2, seed=1)
    settings = case(
        tmp_path,
        {"t": ("two lat lon", t), "tb": ("two lat lon", before)},
        "t",
        3,
        dependent={"tb": {"of": "t"}},
        noise={"sd": {"t": 1.0}},
    )
    settings = merged(settings, grid={"time_level_dimension": "two"})
    del settings["folder"]
    flags = []
    if command == "perturb":
        settings["ensemble"]["files"], flags, t, before = "prior/m0.nc", ["--members", 3], t[:1], before[:1]
    if command == "forecast":
        (tmp_path / "still.py").write_text(inspect.getsource(Still))
        settings |= {"model": {"python": "still.py:Still"}, "forecast": {"steps": 2}}
    run(command, write_toml(tmp_path / "run.toml", settings), *flags, ranks=2)
    change = members_in(tmp_path / "posterior", "t") - t
    assert change.std() > 0.3
    close(change[:, 1], change[:, 0])
    close(members_in(tmp_path / "posterior", "tb") - before, change)


def test_an_implied_bound_is_warned_of_unless_it_is_settled_or_was_already_broken(tmp_path):
    humidity = {"standard_name": "specific_humidity"}
    settings = case(tmp_path, {"q": (FLAT, np.exp(draws()), humidity)}, "q", -1)
    (warning,), q = analysed(settings, "q")
    assert q.min() < 0 and "bounds.q = [0.0, inf]" in warning
    assert not analysed(merged(settings, bounds={"q": [-np.inf, np.inf]}))[0]
    assert not analysed(case(tmp_path, {"q": (FLAT, draws() / 10 - 5, humidity)}, "q", -5))[0]


def test_ice_keeps_a_possible_thickness(tmp_path):
    area = np.clip(0.3 + 0.1 * draws(), 0.01, 1)
    grid = {
        name: ("nj ni", v, a)
        for name, v, a in zip(("TLON", "TLAT"), np.meshgrid(GRID["lon"][1], GRID["lat"][1]), (EAST, NORTH), strict=True)
    }
    fields = {"aicen": ("nj ni", area), "vicen": ("nj ni", area * 2 + 0.1)}
    settings = case(tmp_path, fields, "aicen", -0.4, grid=grid, bounds={"aicen": [0, 1], "vicen": [0, 99]})
    settings = merged(settings, ensemble={"variables": list(fields)}, inflation={"prior": 1.5})
    assert any("ratio_bounds.vicen.aicen" in warning for warning in analysed(settings)[0])
    warnings, area, volume = analysed(settings | {"ratio_bounds": {"vicen": {"aicen": [0, 20]}}}, "aicen", "vicen")
    assert not any("vicen" in warning for warning in warnings)
    assert (area == 0).any() and (volume <= 20 * area).all()


def test_noise_is_bounded_before_the_model_sees_it(tmp_path):
    class Picky(Still):
        def advance(self, state, start, end):
            assert state["q"].min() >= 0

    settings = case(
        tmp_path, {"q": (FLAT, np.abs(draws()) / 10)}, "q", 0.1, noise={"sd": {"q": 1.0}}, bounds={"q": [0, 9]}
    )
    assert parenkf.cycle(settings | {"model": {"python": Picky}, "cycle": {"count": 1, "steps": 4}})["cycles"] == 1


@pytest.mark.parametrize(
    ("dependent", "message"),
    [
        ({"b": {"of": "a"}}, "as many values"),
        ({"a": {"of": "b", "rule": "sum"}}, "one value in each"),
        ({"b": {"of": "c"}}, "not in ensemble.variables"),
        ({"b": {"of": "b"}}, "must come after"),
        ({"b": {"off": "a"}}, "did you mean 'of'"),
    ],
)
def test_dependents_that_cannot_be_are_refused(tmp_path, dependent, message):
    settings = case(tmp_path, {"a": (DEEP, draws(2)), "b": (FLAT, draws())}, "a", 0, dependent=dependent)
    with pytest.raises(InputError, match=message):
        parenkf.analyze_files(merged(settings, ensemble={"variables": ["a", "b"]}))


PLACES = dict(zip("xy", np.meshgrid(GRID["lon"][1], GRID["lat"][1]), strict=True))
WRF = {"XLONG": ("south_north west_east", PLACES["x"], EAST), "XLAT": ("south_north west_east", PLACES["y"], NORTH)}
RESTARTS = {
    "NEMO": ("y x", {"nav_lon": ("y x", PLACES["x"]), "nav_lat": ("y x", PLACES["y"])}, {}, "tn", "tb"),
    "POP": (
        "j i",
        {"TLONG": ("j i", PLACES["x"], EAST), "TLAT": ("j i", PLACES["y"], NORTH)},
        {},
        "TEMP_CUR",
        "TEMP_OLD",
    ),
    "WRF": ("south_north west_east", WRF, {}, "MU_2", "MU_1"),
    "Noah-MP": ("south_north west_east", WRF, {"TITLE": "HRLDAS"}, "SMC", "SH2O"),
}


@pytest.mark.parametrize("model", RESTARTS)
def test_what_would_be_left_behind_is_warned_of_and_init_keeps_it_in_step(tmp_path, model):
    dims, grid, attrs, now, other = RESTARTS[model]
    x, y = 10 + draws(), 10 + draws(seed=1)
    settings = case(tmp_path, {now: (dims, x), other: (dims, y)}, now, 11, attrs, grid)
    (warning,), unchanged = analysed(settings, other)
    assert f'{other} = {{ rule = "increment", of = "{now}" }}' in warning and (unchanged == y).all()
    assert not analysed(settings | {"dependent": {other: {"rule": "none"}}})[0]
    proposed = tomllib.loads(run("init", "prior/*.nc", "--observations", "obs.csv", cwd=tmp_path))
    warnings, new, kept_in_step = analysed({"folder": tmp_path, **proposed}, now, other)
    assert not warnings and np.abs(new - x).max() > 0.1
    close(kept_in_step - y, new - x)


def test_a_depth_mean_is_weighted_by_the_wet_layers(tmp_path):
    u, ubar = draws(3), draws(seed=1)
    u[:, 2, 0] = np.nan
    grid = GRID | {"z": ("z", [1.0, 4, 11], {"units": "m", "positive": "down", "bounds": "edges"})}
    grid["edges"] = "z two", [[0.0, 2], [2, 6], [6, 16]]
    dependent = {"ubar": {"rule": "depth-mean", "of": "u"}}
    settings = case(tmp_path, {"u": (DEEP, u), "ubar": (FLAT, ubar)}, "u", 2, grid=grid, dependent=dependent)
    _, new, found = analysed(settings, "u", "ubar")
    close(found, ubar + np.ma.average(np.ma.masked_invalid(new - u), 1, weights=[2, 4, 10]))


@pytest.mark.parametrize("transform, stride", [(1, 1), (2, 1), (2, 2)])
def test_the_mean_current_of_roms_follows_its_stretched_layers(tmp_path, transform, stride):
    s, stretching, depth = np.array([-1, -0.5, 0]), np.array([-1, -0.2, 0]), 50 + 20.0 * np.arange(15).reshape(3, 5)
    lat, lon = np.mgrid[:3, 10:14].astype(float)
    grid = {"lon_u": ("eta_u xi_u", lon, EAST), "lat_u": ("eta_u xi_u", lat, NORTH), "h": ("eta_rho xi_rho", depth)}
    grid |= {"s_w": ("s_w", s), "Cs_w": ("s_w", stretching), "hc": ("", 25.0), "Vtransform": ("", transform)}
    u, ubar = draws(2), draws(seed=1)
    u[..., 0, 0] = ubar[..., 0, 0] = np.nan  # so that a column's place among the wet ones is not its number
    fields = {"u": ("s_rho eta_u xi_u", u), "ubar": ("eta_u xi_u", ubar)}
    settings = case(tmp_path, fields, "u", 2, grid=grid, dependent={"ubar": {"rule": "depth-mean", "of": "u"}})
    _, new, found = analysed(merged(settings, localization={"cutoff_km": 300.0, "stride": stride}), "u", "ubar")
    h, s, stretching = (depth[:, 1:] + depth[:, :-1]) / 2, s[:, None, None], stretching[:, None, None]
    z = 25 * s + (h - 25) * stretching if transform == 1 else h * (25 * s + h * stretching) / (25 + h)
    assert np.nanmax(np.abs(new - u)) > 0.1
    close(found, ubar + ((new - u) * np.diff(z, axis=0)).sum(1) / h)
    proposed = tomllib.loads(run("init", tmp_path / "prior/*.nc").partition("[observations]")[0] or "")
    assert "ubar" not in proposed["ensemble"]["variables"]
