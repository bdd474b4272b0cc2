"""Threads change no bit, and no message."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

import parenkf
from parenkf.engine import memory
from parenkf.engine.update import sweep
from parenkf.errors import Warnings, warn
from parenkf.parallel import threads
from parenkf.parallel.threads import Cores, in_threads, share_of_cores, using_threads

from support import Basin, contents_of


@pytest.mark.parametrize(
    ("asked", "by_rank", "launched", "expected"),
    [
        ("", [range(8)], 1, 8),
        ("", [range(8)] * 3, 3, 2),
        ("", [range(6), range(6), range(6, 12)], 3, 3),
        ("", [range(2)] * 5, 5, 1),
        ("", [range(8)], 4, 2),
        ("3,1", [range(8)], 1, 3),
        ("0", [range(4)], 1, 4),
    ],
)
def test_a_ranks_share_of_the_cores(monkeypatch, asked, by_rank, launched, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    monkeypatch.setattr(threads, "usable_cores", lambda: set(by_rank[0]))
    node = SimpleNamespace(size=len(by_rank), gather=lambda own: by_rank)
    assert share_of_cores(SimpleNamespace(size=len(by_rank), node=node), launched).threads == expected


def test_results_warnings_and_errors_come_in_the_order_of_the_items():
    def work(number):
        time.sleep(0.01 * (5 - number))
        warn(f"of {number}")
        if number > 3:
            raise ValueError(number)
        return in_threads(abs, [-number, number])

    with using_threads(Cores(3, 3, frozenset())), Warnings(held=True) as said:
        assert in_threads(work, range(4)) == [[k, k] for k in range(4)]
        assert said == [f"of {k}" for k in range(4)]
        with pytest.raises(ValueError, match="4"):
            in_threads(work, range(6))


@pytest.mark.parametrize(
    "changes",
    [
        {"options": {"zlib": True}, "bounds": {"u": [-1, 1]}},
        {"filter": {"method": "enkf"}, "inflation": {"adaptive": True, "initial": 1.1}},
        {"filter": {"method": "denkf"}, "localization": {"vertical_cutoff": 500.0, "vertical_modes": 2}},
        {"filter": {"method": "letkf"}, "localization": {"stride": 2, "vertical_cutoff": 200.0}},
    ],
)
def test_an_analysis_has_the_same_bits_on_any_threads(tmp_path, monkeypatch, changes):
    monkeypatch.setattr(memory, "_SPAN_BYTES", 10_000)
    monkeypatch.setattr(sweep, "_NOTES_A_THREAD", 1)
    monkeypatch.setattr("parenkf.engine.in_slabs.PIECE_BYTES", 6000)
    config = Basin(rows=40, count=2000).write(tmp_path, **changes)
    found = []
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        summary = parenkf.analyze_files(config, overwrite=True)
        assert summary["threads"] == count
        counts = summary["clipped"], summary["largest_increments"], summary["by_rank"][0]["pairs"]
        found.append((counts, contents_of(tmp_path / "posterior")))
    np.testing.assert_equal(*found)
