"""What each release stored still opens. tests/data has how it was made."""

import json
import shutil

import pytest

import parenkf
from parenkf.config.loading import as_mapping, load_config

from support import ROOT, close, members_in, read, run, statuses


@pytest.fixture(params=["format_version_1", "checkpoint_format_2"])
def folder(tmp_path, request):
    shutil.unpack_archive(ROOT / "tests" / "data" / f"{request.param}.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("from_forecasts", [False, True])
def test_a_checkpoint_and_its_forecasts_go_on_to_the_released_answer(folder, from_forecasts):
    settings = [folder / "run.toml", "--set=output.directory=cut"]
    if from_forecasts:
        run("forecast", *settings, "--cycle=2", "--member=3")
        run("cycle", *settings, "--resume", "--from-forecasts", "--stop-after=2")
    run("cycle", *settings, "--resume", ranks=2)
    close(members_in(folder / "cut", "h"), members_in(folder / "whole", "h"))
    stored = {
        "inflation.nc": "h",
        "time_mean.nc": "h_spread",
        "smoothed/000001.nc": "h",
        "observations.nc": "prior_mean",
    }
    for name, variable in (stored | {"history.nc": "analysis_spread"}).items():
        close(read(folder / "cut" / name, variable), read(folder / "whole" / name, variable))
    assert statuses(folder / "cut") == statuses(folder / "whole")


def test_a_checkpoint_goes_on_with_a_file_that_sorts_before_its_own(folder):
    (folder / "early.csv").write_text("variable,x,time,value,error_sd\nh,20,5,0,1\nh,30,6,0,1\n")
    settings = ["output.directory=cut", "observations.files=['early.csv', 'obs.csv']"]
    parenkf.cycle(as_mapping(load_config(folder / "run.toml", settings)), resume=True)
    assert statuses(folder / "cut") == ["outside", "outside", *statuses(folder / "whole")]
    close(read(folder / "cut/observations.nc", "prior_mean")[2:], read(folder / "whole/observations.nc", "prior_mean"))


def test_results_are_matched_continued_drawn_and_replaced(folder):
    def analyse(*settings):
        parenkf.analyze_files(as_mapping(load_config(folder / "run.toml", settings)), overwrite=True)

    released = members_in(folder / "analysed", "h")
    factors = read(folder / "analysed" / "inflation.nc", "h")
    analyse("inflation.file=analysed/inflation.nc")
    assert (read(folder / "posterior" / "inflation.nc", "h")[:7] != factors[:7]).any()
    assert "analysis.png" in run("plot", folder / "analysed") and "history.png" in run("plot", folder / "whole")
    analyse("output.directory=analysed")
    close(members_in(folder / "analysed", "h"), released)


@pytest.mark.parametrize("priors_are_gone", [False, True])
@pytest.mark.parametrize("name", ["analysed", "whole", "cut"])
def test_overwrite_removes_all_that_the_release_wrote_and_nothing_else(folder, name, priors_are_gone):
    output = folder / name
    foreign = {
        output / path for path in ("members/notes.txt", "logs/slurm-1.out", "checkpoint/mine", "truth.nc", "work/x")
    }
    for path in foreign:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    for k in range(3):
        (shutil.move if priors_are_gone else shutil.copy)(folder / f"m{k}.nc", folder / f"new{k}.nc")
    settings = [f"output.directory={name}", "ensemble.files=new?.nc", "inflation.adaptive=false"]
    for summary in output.glob("summary.json"):
        summary.write_text(summary.read_text().replace('"folder": "."', f'"folder": {json.dumps(str(folder))}'))
    parenkf.analyze_files(as_mapping(load_config(folder / "run.toml", settings)), overwrite=True)
    left = {path for path in output.rglob("*") if path.is_file() and ".parenkf" not in path.parts} - foreign
    results = {
        "summary.json",
        "mean.nc",
        "spread.nc",
        "increment.nc",
        "observations.nc",
        "new0.nc",
        "new1.nc",
        "new2.nc",
    }
    assert {path.name for path in left} == results and all(path.read_text() == "mine" for path in foreign)
