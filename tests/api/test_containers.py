import numpy as np
import pandas
import pytest
import xarray

import parenkf

from support import close


def dataset_of(globe):
    variables = {
        "u": (("member", "level", "lat", "lon"), globe.members["u"]),
        "ps": (("member", "lat", "lon"), globe.members["ps"]),
    }
    return xarray.Dataset(variables, globe.coords)


def test_xarray_in_any_order_with_a_dataframe(globe):
    prior = dataset_of(globe).transpose("lon", "member", "lat", "level").isel(lat=slice(None, None, -1))
    before = prior.copy(deep=True)
    posterior = parenkf.analyze(prior, pandas.DataFrame(globe.observations), cutoff_km=5000).ensemble
    assert posterior["u"].dims == prior["u"].dims and prior.identical(before)
    ordered = posterior.transpose("member", "level", "lat", "lon").sortby("lat")
    close(globe.flat({name: ordered[name].values for name in ("u", "ps")}), globe.analyze("ensrf", 5000))


def test_a_masked_single_precision_array_comes_back_as_one():
    prior = np.ma.masked_equal(np.array([[-1, 9, 2], [0, 9, 3], [1, 9, 4]], np.float32), 9)
    posterior = parenkf.analyze(prior, {"x": 0, "value": 2, "error_sd": 1}, coords={"x": [0, 1, 2]}).ensemble
    assert posterior.dtype == np.float32 and np.array_equal(np.ma.getmaskarray(posterior), prior.mask)
    close(posterior.mean(0).compressed(), [1, 4], 1e-6)


def test_a_parameter_is_estimated_from_every_observation(globe):
    globe.members["drag"] = globe.members["u"].mean((1, 2, 3))
    found = globe.result("ensrf", 2000).ensemble["drag"]
    assert found.std() < 0.5 * globe.members["drag"].std()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coords": {"x": [0, 1]}}, "shape"),
        ({"coords": {"lng": [0, 1, 2]}}, "did you mean 'lon'"),
        ({"ensemble": np.zeros((1, 3))}, "at least 2 members"),
        ({"ensemble": np.full((4, 3), np.inf)}, "infinite"),
        ({"observations": {"x": [0, 1], "value": [1, 2, 3], "error_sd": 1}}, "column 'x'"),
        ({"observations": [1, 2]}, "mapping of columns"),
        ({"cutoff_km": 100}, "localization.cutoff"),
        ({"settings": {"observations": {"files": "a.csv"}}}, "analyze_files"),
        ({"precomputed": np.zeros((1, 4))}, "shape"),
    ],
)
def test_bad_arguments(changes, words):
    arguments = {
        "ensemble": np.eye(4, 3),
        "observations": {"x": 0, "value": 1, "error_sd": 1},
        "coords": {"x": [0, 1, 2]},
    }
    with pytest.raises(parenkf.InputError, match=words):
        parenkf.analyze(**arguments | changes)


def test_one_value_may_stand_for_all_observations(globe):
    one, repeated = (
        parenkf.analyze(globe.members, globe.observations | {"value": value}, coords=globe.coords).ensemble["u"]
        for value in (1.5, np.full(len(globe.values), 1.5))
    )
    assert np.array_equal(one, repeated)
