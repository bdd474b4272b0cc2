"""Every pair of features is refused by name, or gives what the dense filter gives."""

import itertools

import numpy as np
import pytest

from parenkf.config.loading import load_config
from parenkf.engine import memory
from parenkf.errors import Warnings
from parenkf.parallel.world import World
from parenkf.workflows.check import check_config

import combinations
from dense_filter import DenseFilter
from feature_cases import (
    allowed_pairs,
    arrays_for,
    bits_in,
    column_in,
    feature_sets,
    posterior_in,
    run_with,
    settings_of,
    write_inputs,
)
from support import close, read


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("inputs"))
    return folder


def test_the_sets_hold_every_allowed_pair():
    tried = {pair for names in feature_sets() for pair in itertools.combinations(names, 2)}
    assert tried == set(allowed_pairs()) and len(tried) > 550


@pytest.mark.parametrize("names", feature_sets(), ids="+".join)
def test_features_together(inputs, tmp_path, monkeypatch, names):
    settings = settings_of(names)
    dense = DenseFilter(arrays_for(settings), settings)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    summary = run_with(names, inputs, tmp_path / "one")
    close(posterior_in(tmp_path / "one"), dense.run(), 1e-8)
    close(column_in(tmp_path / "one", "prior_spread"), dense.prior_spread, 1e-8)
    if "influence" in names:
        close(column_in(tmp_path / "one", "dfs"), dense.signal(), 1e-8)
    if "impact" in names:
        close(column_in(tmp_path / "one", "impact"), dense.impacts(), 1e-8)

    with Warnings() as warnings:
        said = "\n".join(check_config(World(), load_config(settings | {"folder": inputs}), ranks=1))
    assert sorted(warnings) == sorted(summary["warnings"])
    assert f"Observations: {summary['counts']['assimilated']} usable" in said
    assert f"innovations: mean {summary['innovations']['s']['prior_bias']:.4g}" in said

    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(memory, "_SPAN_BYTES", 1000)
    run_with(names, inputs, tmp_path / "threads")
    np.testing.assert_equal(bits_in(tmp_path / "threads"), bits_in(tmp_path / "one"))


def test_adaptive_inflation_learns_alike_beside_a_stride_and_under_localization_by_correlation(inputs, tmp_path):
    learnt = []
    for other in ("cutoff", "stride", "correlation"):
        run_with(("cutoff", "adaptive", other), inputs, tmp_path)
        learnt.append(read(tmp_path / "inflation.nc", "q"))
    assert np.ptp(learnt[0]) > 0.01
    close(learnt[1:], [learnt[0]] * 2)


def test_the_manuals_table_is_that_of_the_code():
    assert combinations.PAGE.read_text() == combinations.page(), "run drivers/combinations.py"
