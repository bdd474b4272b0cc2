"""Users' files survive every command, and damage or change is named."""

import json
import os
import random
import signal
import sys

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf import InputError, RunError
from parenkf.cli.main import main
from parenkf.parallel import launch
from parenkf.parallel.world import World

from support import analyze_in, members_in, merged, write_csv, write_netcdf, write_toml

SETTINGS = {
    "ensemble": {"files": "prior/m*.nc", "variables": "h"},
    "observations": {"files": "obs.csv"},
    "model": {"command": ["cp", "{input}", "{output}"]},
    "forecast": {"steps": 1},
    "cycle": {"count": 3, "steps": 1, "save_every": 1, "smoother_lag": 1},
    "noise": {"sd": {"h": 0.1}},
}
FOREIGN = [
    *("logs/slurm-1.out", "logs/member0001.log", "work/namelist.input", "work/000001/1/notes", "forecasts/2019.grib"),
    *("members/notes.txt", "members/m0_old.nc", "checkpoint/mine", "states/000099.nc", "smoothed/readme"),
    *("truth.nc", "inflation.nc", "obs_seq.final", "analysis.png", ".lock", ".partial/summary.json", ".history.nc"),
]
COMMANDS = [
    *(
        f"{command} {flag}"
        for command in ("analyze", "cycle", "forecast", "forecast --member=2")
        for flag in ("", "--overwrite")
    ),
    *(
        "cycle --resume",
        "cycle --resume --stop-after=1",
        "cycle --overwrite --stop-after=2",
        "cycle --resume --overwrite",
    ),
    *(f"forecast --cycle=2 --member={k}" for k in (1, 2, 3)),
    "cycle --resume --from-forecasts --stop-after=2",
    *(f"perturb --members=3 --set=ensemble.files=prior/m0.nc {flag}" for flag in ("", "--overwrite")),
    *("check", "submit --print", "plot"),
]


@pytest.fixture
def case(tmp_path):
    for k in range(3):
        values = np.random.default_rng(k).standard_normal(40)
        write_netcdf(
            tmp_path / "prior" / f"m{k}.nc", {"x": ("x", np.arange(40.0)), "h": ("x", values), "q": ("x", values)}
        )
    write_csv(tmp_path / "obs.csv", {"variable": "h", "x": [1, 2, 3], "time": [1, 2, 3], "value": 1, "error_sd": 1})
    write_toml(tmp_path / "run.toml", SETTINGS)
    return tmp_path


def cycle(folder, resume=False, **changes):
    return parenkf.cycle({"folder": folder, **merged(SETTINGS, **changes)}, resume=resume)


def command_with_a_kill(arguments, moment):
    """In a copy of this process, which is killed before its `moment`-th change to the file system."""
    child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    left = [moment]
    status = 99

    def count_down(event, settings):
        writes = event == "open" and settings[2] & (os.O_WRONLY | os.O_RDWR)
        left[0] -= bool(writes or event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"))
        if not left[0] and event != "os.kill":
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        launch.join_world = lambda needed: World()
        sys.addaudithook(count_down)
        status = main(arguments)
    finally:
        os._exit(status)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_foreign_files_survive_every_command_and_every_kill(case, seed):
    generator = random.Random(seed)
    output = case / "posterior"
    planted = {}
    cycle(case, output={"directory": "unbroken"})

    def plant(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        content = generator.randbytes(20)
        planted[path] = path.write_bytes(content) and content

    def run(command, moment):
        name, *flags = command.split()
        status = command_with_a_kill([name, str(output if name == "plot" else case / "run.toml"), *flags], moment)
        assert all(path.exists() and path.read_bytes() == content for path, content in planted.items()), command
        return status

    for name in FOREIGN:
        plant(output / name)
    statuses = []
    for step, command in enumerate(generator.sample(COMMANDS * 2, 2 * len(COMMANDS))):
        statuses.append(run(command, generator.choice([-1, generator.randint(1, 30), generator.randint(1, 150)])))
        plant(generator.choice(sorted(p for p in output.glob("**/") if ".parenkf" not in p.parts)) / f"mine{step}")
    assert {0, 2, -signal.SIGKILL} <= set(statuses) <= {0, 1, 2, -signal.SIGKILL}
    assert run("cycle --overwrite --stop-after=0", -1) == 0
    while run("cycle --resume", generator.randint(1, 200)):
        pass
    (output / "members" / "m0_old.nc").unlink()
    assert np.array_equal(members_in(output, "h"), members_in(case / "unbroken", "h"))


@pytest.mark.parametrize("name", ["mean.nc", "members/m1.nc", "members"])
def test_a_file_with_a_results_name_stops_even_an_overwrite(case, name):
    mine = case / "posterior" / name
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        parenkf.analyze_files(case / "run.toml", overwrite=True)
    assert mine.read_text() == "mine"


def test_one_members_forecast_replaces_no_file_that_only_looks_like_it(case, capsys):
    mine = case / "posterior/members/m1.nc"
    mine.parent.mkdir(parents=True)
    mine.write_bytes((case / "prior/m0.nc").read_bytes())
    assert main(["forecast", str(case / "run.toml"), "--member=2", "--overwrite"]) == 2
    assert "m1.nc is in the way" in capsys.readouterr().err
    assert mine.read_bytes() == (case / "prior/m0.nc").read_bytes()


def test_a_link_put_in_the_place_of_our_folder_is_not_followed(case):
    cycle(case)
    (case / "posterior" / "states").rename(case / "kept")
    (case / "posterior" / "states").symlink_to(case / "kept")
    parenkf.analyze_files(case / "run.toml", overwrite=True)
    assert len(list((case / "kept").iterdir())) == 4 and not (case / "posterior" / "checkpoint").exists()


def test_resume_with_nothing_to_resume_replaces_no_results(case):
    parenkf.analyze_files(case / "run.toml")
    with pytest.raises(InputError, match="already holds results"):
        cycle(case, resume=True)


def flip_a_bit(path):
    stored = bytearray(path.read_bytes())
    stored[len(stored) * 3 // 4] ^= 1
    path.write_bytes(stored)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("000002-*/ensemble.0.npy", flip_a_bit),
        ("000002-*/records.npz", flip_a_bit),
        ("000002-*/time_sums.0.npy", os.unlink),
        ("000002-*/index.json", lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | {"cycle": 1}))),
        ("state.json", lambda path: os.truncate(path, 9)),
        ("state.json", os.unlink),
    ],
)
def test_a_damaged_checkpoint_is_named_kept_and_passed_over(case, caplog, pattern, damage):
    cycle(case, output={"directory": "unbroken"})
    cycle(case, cycle={"count": 2})
    (path,) = (case / "posterior" / "checkpoint").glob(pattern)
    damage(path)
    damaged = {file: file.read_bytes() for file in path.parent.iterdir()} if "-*" in pattern else {}
    cycle(case, resume=True)
    assert f"{path} is damaged" in caplog.text
    assert np.array_equal(members_in(case / "posterior", "h"), members_in(case / "unbroken", "h"))
    cycle(case, resume=True, cycle={"count": 6})
    assert all(file.read_bytes() == content for file, content in damaged.items())


def test_with_no_whole_checkpoint_the_run_stops_and_erases_nothing(case):
    cycle(case, cycle={"count": 2})
    files = list(case.glob("posterior/checkpoint/*/ensemble.0.npy"))
    for path in files:
        flip_a_bit(path)
    with pytest.raises(InputError, match="000002.*damaged.*000001.*damaged"):
        cycle(case, resume=True)
    assert all(path.exists() for path in [*files, case / "posterior" / "summary.json"])


def test_a_member_that_changes_during_the_analysis_is_named(case):
    def meddle(at):
        write_netcdf(case / "new.nc", {"x": ("x", np.arange(40.0)), "h": ("x", np.zeros(40))}).replace(
            case / "prior/m1.nc"
        )
        return at("h")

    with pytest.raises(RunError, match="m1.nc changed during the run"):
        parenkf.analyze_files({"folder": case, **merged(SETTINGS, observations={"operators": {"h": meddle}})})
    assert list((case / "posterior").iterdir()) == []


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("method", ["ensrf", "letkf"])
def test_an_overflow_ends_the_run(tmp_path, method, precision):
    x = np.random.default_rng(0).standard_normal((5, 3)).astype(np.float32)
    variables = {"x": ("x", [0.0, 1, 2]), "t": ("member x", x), "n": ("member x", x * np.float32(1e12))}
    given = {"variable": "t", "x": [0, 1, 2], "value": [1e29, -1e29, 1e29], "error_sd": 1}
    with pytest.raises(RunError, match=r"\b[nt] (overflowed|reaches)"):
        analyze_in(
            tmp_path, variables, given, filter={"method": method, "precision": precision}, localization={"cutoff": 9}
        )


def test_a_stale_checksum_is_dropped(tmp_path):
    variables = {"x": ("x", [0.0, 1], {"checksum": "1A"}), "t": ("member x", np.eye(2), {"checksum": "2B"})}
    result = analyze_in(tmp_path, variables, {"variable": "t", "x": 0, "value": 1, "error_sd": 1})
    with netCDF4.Dataset(result / "members" / "prior.nc") as dataset:
        assert dataset["t"].ncattrs() == [] and dataset["x"].checksum == "1A"
