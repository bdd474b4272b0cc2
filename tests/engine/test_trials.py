"""Other settings can be tried on the same priors, in observation space."""

import numpy as np
import pytest

from parenkf import InputError
from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.assimilation import assimilate
from parenkf.engine.engine import Engine
from parenkf.engine.observing.operator import Operators
from parenkf.parallel.launch import guarded
from parenkf.scheme.scheme import build_scheme
from parenkf.storage.sources import FileSource
from parenkf.workflows.preflight.analysis import prepare_analysis
from parenkf.workflows.preflight.output import ONLY_LOOKING

import oracles
from support import close


def test_a_second_analysis_reads_nothing_and_applies_no_h(globe, tmp_path, monkeypatch):
    path = globe.write(tmp_path)
    config = load_config(path)
    with guarded(None) as world, prepare_analysis(world, config, ONLY_LOOKING) as job:
        engine = Engine(world, job.scheme, job.problem, Stopwatch())
        priors = Analysis(engine, job.source).read_priors()
        monkeypatch.delattr(FileSource, "read")
        monkeypatch.delattr(Operators, "apply")

        def tried(*settings):
            statistics = assimilate(
                engine, priors, trial=build_scheme(load_config(path, settings), job.source.schema)
            ).statistics()
            return statistics["posterior_mean"], statistics["posterior_spread"]

        def textbook(hx, taper):
            posterior = oracles.serial(hx, hx, globe.values, globe.sd, taper, taper)
            return posterior.mean(0), posterior.std(0, ddof=1)

        first = tried()
        close(first, textbook(globe.hx, globe.tapers(5000)[1]))
        settings = "localization.cutoff_km=2000", "localization.vertical_cutoff=0.5", "inflation.prior=1.5"
        inflated = globe.hx + 0.5 * (globe.hx - globe.hx.mean(0))
        close(tried(*settings), textbook(inflated, globe.tapers(2000, 0.5)[1]))
        increments = oracles.local_increments(
            globe.hx, globe.hx, (globe.values - globe.hx.mean(0))[None], globe.sd, globe.tapers(5000)[1]
        )
        close(tried("filter.method=letkf")[0], globe.hx.mean(0) + increments[0])
        np.testing.assert_array_equal(tried(), first)
        with pytest.raises(InputError, match="filter.precision cannot change"):
            tried("filter.precision=float32")
