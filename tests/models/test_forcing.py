"""Perturbed forcing has the statistics that were asked for, and is the same in every run."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError

from drift_support import GRID, HOURS, drift_case
from oracles import great_circle_km
from support import EAST, NORTH, close, merged, read, run, write_netcdf, write_toml

COPY = {"command": ["cp", "in.nc", "out.nc"], "keep": ["frc.nc"]}


def copies(folder, name, cycle=1):
    return np.array([read(path, name) for path in sorted(folder.glob(f"kept/{cycle:06d}/*/frc.nc"))])


def test_the_perturbations_are_centred_smooth_and_red(tmp_path):
    settings = merged(drift_case(tmp_path, **COPY), cycle={"count": 1})
    shape = (200, 20, 60)
    grid = {"lon": ("lon", np.arange(60.0), EAST), "lat": ("lat", np.arange(20.0) - 10, NORTH)}
    fields = {"wind": ("time lat lon", np.full(shape, 3.0)), "rain": ("time lat lon", np.full(shape, 2.0))}
    path = write_netcdf(tmp_path / "template/frc.nc", grid | fields | {"time": ("time", 6.0 * np.arange(200), HOURS)})
    before = path.read_bytes()
    forcing = {"sd": {"wind": 0.5}, "factor": {"rain": 1.5}, "length": 300.0, "decorrelation": 12.0}
    parenkf.cycle(settings | {"forcing": {"frc.nc": forcing}})
    assert path.read_bytes() == before

    q = (copies(tmp_path / "posterior", "wind") - 3) / 0.5
    close(q.mean(0), 0)
    variance = q.var(0, ddof=1).mean()
    close(variance, 1, 0.1)
    close((q[:, 1:] * q[:, :-1]).mean() / q.var(), np.exp(-6 / 12), 0.03)
    close((q[..., 2:] * q[..., :-2]).mean() / q.var(), np.exp(-((great_circle_km(0, 5, 2, 5) / 300) ** 2)), 0.05)
    rain = copies(tmp_path / "posterior", "rain")
    assert rain.min() > 0
    close(np.log(rain).var(0, ddof=1).mean() ** 0.5, np.log(1.5), 0.03)
    close(rain.mean(), 2, 0.05)
    assert abs(np.corrcoef(q.ravel(), np.log(rain).ravel())[0, 1]) < 0.05


def write_source(folder, hours):
    source = {"time": ("time", np.array(hours, float), HOURS), "source": ("time lat lon", np.zeros((len(hours), 3, 8)))}
    write_netcdf(folder / "template/frc.nc", GRID | source)
    return {"forcing": {"frc.nc": {"sd": {"source": 1.0}, "length": 300.0, "decorrelation": 5.0}}}


def test_a_record_depends_on_its_time_and_member_alone(tmp_path):
    settings = drift_case(tmp_path, **COPY) | write_source(tmp_path, range(8))
    parenkf.cycle(settings)
    whole = copies(tmp_path / "posterior", "source")
    assert whole.std() > 0.5
    np.testing.assert_array_equal(copies(tmp_path / "posterior", "source", 2), whole)
    config = write_toml(tmp_path / "run.toml", settings)
    run("cycle", config, "--overwrite", ranks=3)
    np.testing.assert_array_equal(copies(tmp_path / "posterior", "source"), whole)
    write_source(tmp_path, [3, 5])
    run("cycle", config, "--overwrite")
    close(copies(tmp_path / "posterior", "source"), whole[:, [3, 5]], 1e-12)


def test_a_boundary_lies_on_its_edge_of_the_grid(tmp_path):
    settings = merged(drift_case(tmp_path, **COPY), cycle={"count": 1})
    edge = {"bry_time": ("bry_time", [0.0, 4], HOURS), "h_north": ("bry_time xi", np.zeros((2, 8)))}
    write_netcdf(tmp_path / "template/frc.nc", edge)
    parenkf.cycle(settings | {"forcing": {"frc.nc": {"sd": {"h_north": 1.0}, "length": 5000.0}}})
    q = copies(tmp_path / "posterior", "h_north")
    assert 0 < np.diff(q).std() < 0.1 * q.std()


@pytest.mark.parametrize(
    ("forcing", "words"),
    [
        ({"frc.nc": {"sd": {"sourse": 1.0}}}, "no variable 'sourse'.*source"),
        ({"other.nc": {"sd": {"source": 1.0}}}, "no such file"),
        ({"frc.nc": {"sd": {"source": 1.0}, "factor": {"source": 2.0}}}, "both an sd and a factor"),
        ({"../frc.nc": {"sd": {"source": 1.0}}}, "within the member's folder"),
    ],
)
def test_forcing_that_cannot_work(tmp_path, forcing, words):
    settings = drift_case(tmp_path, **COPY) | write_source(tmp_path, range(8))
    with pytest.raises(InputError, match=words):
        parenkf.cycle(settings | {"forcing": forcing})
