"""What the first release stored still opens. tests/data has how it was made."""

import shutil

import pytest

import parenkf
from parenkf.config.loading import as_mapping, load_config

from support import ROOT, close, members_in, read, run, statuses


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format_version_1.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("from_forecasts", [False, True])
def test_a_checkpoint_and_its_forecasts_go_on_to_the_released_answer(folder, from_forecasts):
    told = [folder / "run.toml", "--set=output.directory=cut"]
    if from_forecasts:
        run("forecast", *told, "--cycle=2", "--member=3")
        run("cycle", *told, "--resume", "--from-forecasts", "--stop-after=2")
    run("cycle", *told, "--resume", ranks=2)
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


def test_results_are_matched_continued_drawn_and_replaced(folder):
    def analyse(*settings):
        parenkf.analyze_files(as_mapping(load_config(folder / "run.toml", settings)), overwrite=True)

    released, factors = members_in(folder / "analysed", "h"), read(folder / "analysed" / "inflation.nc", "h")
    analyse("inflation.file=analysed/inflation.nc")
    assert (read(folder / "posterior" / "inflation.nc", "h")[:7] != factors[:7]).any()
    assert "analysis.png" in run("plot", folder / "analysed") and "history.png" in run("plot", folder / "whole")
    analyse("output.directory=analysed")
    close(members_in(folder / "analysed", "h"), released)
