"""What a twin keeps: the observations that it drew, and its error by depth."""

import numpy as np

import parenkf
from parenkf.workflows.plot import Choices, draw

from support import Basin, Still, close, members_in, merged, read, run, write_csv, write_netcdf, write_toml


def basin_twin(folder):
    basin = Basin(members=6, count=60)
    basin.write(folder)
    write_netcdf(folder / "truth.nc", basin.variables(5))
    (folder / "prior/mem6.nc").unlink()
    write_csv(folder / "stations.csv", {key: basin.observations[key] for key in ("variable", "lon", "lat", "level")})
    return basin, {
        "folder": str(folder),
        "ensemble": {"files": "prior/*.nc", "variables": ["t", "u"]},
        "model": {"python": "support:Still"},
        "cycle": {"count": 2, "steps": 1},
        "localization": {"cutoff_km": 700.0},
        "twin": {"truth": "truth.nc", "stations": "stations.csv", "error_sd": 0.5, "save_observations": True},
    }


def test_saved_observations_repeat_the_twin(tmp_path):
    _, settings = basin_twin(tmp_path)
    count = parenkf.cycle(settings)["assimilated"]
    again = {key: value for key, value in settings.items() if key != "twin"}
    again |= {"observations": {"files": "posterior/observations.csv"}, "output": {"directory": "again"}}
    assert parenkf.cycle(again)["assimilated"] == count > 40
    close(members_in(tmp_path / "again", "t"), members_in(tmp_path / "posterior", "t"), 1e-12)

    config = write_toml(tmp_path / "run.toml", merged(settings, output={"directory": "resumed"}))
    env = {"PYTHONPATH": __file__.partition("workflows")[0]}
    run("cycle", config, "--set", "cycle.count=1", ranks=3, env=env)
    run("cycle", config, "--resume")
    assert (tmp_path / "resumed/observations.csv").read_text() == (tmp_path / "posterior/observations.csv").read_text()


def test_the_bias_is_the_mean_less_the_truth_and_is_drawn_by_depth(tmp_path):
    basin, settings = basin_twin(tmp_path)
    parenkf.cycle(merged(settings, model={"python": Still}, cycle={"burn_in": 1}))
    bias = np.mean(members_in(tmp_path / "posterior", "t"), 0) - basin.members["t"][5]
    close(read(tmp_path / "posterior/time_mean.nc", "t_bias"), bias, 1e-6)
    assert {"profiles.png", "sections.png"} <= {path.name for path in draw([tmp_path / "posterior"], Choices())}
