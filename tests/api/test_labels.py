"""Labels and units on xarray arguments, and the statistics and the table of a result."""

import warnings

import numpy as np
import pandas
import pytest
import xarray

import parenkf

from support import close

SITES = pandas.DataFrame(
    {"lon": [1.5, 3.0, 4.5], "lat": [10.5, 12.0, 11.0], "value": [281.0, 279.0, 280.5], "error_sd": 0.5},
    pandas.Index(["c", "a", "b"], name="site"),
)
HYBRID = {"ensemble": {"static_weight": 0.5}}


def field(members, seed=0):
    coords = {"member": np.arange(members), "lat": np.arange(10.0, 14.0), "lon": np.arange(6.0)}
    values = np.random.default_rng(seed).normal(280, 1, (members, 4, 6))
    return xarray.DataArray(values, coords, tuple(coords), "t", {"units": "K"})


def posterior(prior, observations=SITES, **arguments):
    return parenkf.analyze(prior, observations, cutoff_km=500, **arguments).ensemble


def scrambled(array):
    """The same data with the latitudes falling, the dimensions reversed, and in other units."""
    return (array.isel(lat=slice(None, None, -1)).T - 273.15).assign_attrs(units="degC")


def at_sites(prior):
    return prior.interp(lon=SITES["lon"].to_xarray(), lat=SITES["lat"].to_xarray()).assign_attrs(units="K")


def test_static_states_and_a_centre_are_aligned_and_converted():
    prior, static, centre = field(5), field(7, 1), field(1, 2)[0].drop_vars("member")
    expected = posterior(prior, static=static.values, recentre=centre.values, settings=HYBRID)
    close(posterior(prior, static=scrambled(static), recentre=scrambled(centre), settings=HYBRID), expected)
    coords = {"lon": prior.lon.values, "lat": prior.lat.values}
    falling = centre.isel(lat=slice(None, None, -1))
    close(posterior(prior.values, coords=coords, recentre=falling).mean(0), centre)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda centre: centre.assign_coords(lat=centre.lat + 0.5), "along 'lat'"),
        (lambda centre: centre.rename(lat="y"), "dimensions"),
        (lambda centre: centre.assign_attrs(units="m"), "cannot be converted"),
    ],
)
def test_what_cannot_be_aligned_is_refused(change, words):
    with pytest.raises(parenkf.InputError, match=words):
        posterior(field(5), recentre=change(field(1)[0]))


def test_precomputed_values_and_correlations_follow_their_labels():
    prior = field(3)
    hx = at_sites(prior)
    matrix = xarray.DataArray([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], {"i": SITES.index.values, "j": SITES.index.values})
    expected = posterior(prior, precomputed=hx.values, correlations=matrix.values)
    other = (hx.sortby("site").isel(member=[2, 0, 1]).T - 273.15).assign_attrs(units="degC")
    close(posterior(prior, precomputed=other, correlations=matrix.sortby(["i", "j"])), expected)
    with pytest.raises(parenkf.InputError, match="not the observations'"):
        posterior(prior, precomputed=hx.assign_coords(site=["x", "y", "z"]))


def test_observations_as_a_dataset_bring_their_coordinates_and_units():
    dataset = SITES.to_xarray().set_coords(["lon", "lat"])
    dataset["value"] = (dataset["value"] - 273.15).assign_attrs(units="degC")
    result = parenkf.analyze(field(5), dataset, cutoff_km=500)
    close(result.ensemble, posterior(field(5)))
    frame = result.to_dataframe()
    assert frame.index.equals(SITES.index)
    close(frame["value"] - frame["given_value"], 273.15)


def test_a_mapping_of_labelled_arrays():
    prior = field(5)
    close(posterior({"t": prior})["t"], posterior(prior))
    with pytest.raises(parenkf.InputError, match="different labels"):
        posterior({"t": prior, "u": prior.sortby("lat", ascending=False)}, SITES.assign(variable="t"))
    with pytest.raises(parenkf.InputError, match="order of `coords`"):
        posterior({"t": prior}, coords={"lon": prior.lon.values, "lat": prior.lat.values[::-1]})


def test_a_result_has_its_statistics_and_the_callers_table():
    prior = (
        field(6).drop_vars("member").coarsen(member=3).construct(member=("run", "year")).stack(member=("run", "year"))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = parenkf.analyze(prior, SITES.assign(note="x"), cutoff_km=500, settings={"output": {"hx": True}})
    xarray.testing.assert_allclose(result.mean, result.ensemble.mean("member"))
    xarray.testing.assert_allclose(result.spread, result.ensemble.std("member", ddof=1))
    close(result.increment, result.mean - prior.mean("member"))
    frame = result.to_dataframe()
    assert frame[[*SITES, "note"]].equals(SITES.assign(note="x"))
    close(frame[[f"prior_hx_{k}" for k in range(6)]], at_sites(prior).transpose("site", "member"))
