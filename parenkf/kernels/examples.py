"""Arguments of the types that a run gives the large kernels, so that those can be compiled before it needs them.

`python -m parenkf.kernels.examples catch_up:float32` compiles one. Only the types count, and nothing is run.
"""

import sys
from typing import Any

import numba
import numpy as np

from parenkf.kernels.local.information import LocalObservations
from parenkf.kernels.local.letkf import Form, update_locations
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import Balls
from parenkf.kernels.serial.backlog import Backlog, catch_up
from parenkf.kernels.serial.block import Block, finish_block
from parenkf.kernels.serial.column_maps import update_columns
from parenkf.kernels.serial.state_update import Rows, update_tiles


def example_of(name: str) -> tuple[Any, tuple[Any, ...]]:
    """Return a kernel and the types of its arguments. `name` is such as "catch_up:float32"."""
    kernel, precision = name.split(":")
    values, table, line = np.zeros((2, 2), precision), np.zeros((2, 2)), np.zeros(2)
    short, long, mask = np.zeros(2, np.int32), np.zeros(2, np.int64), np.zeros(2, bool)
    places = Places(table, short, line, short)
    tiles = Tiles(long, table)
    tree = Balls(table, long, table, np.zeros((2, 2), np.int64), line)
    sites = Sites(long, tree)
    taper = Taper(True, True, line, line, line, line, True, short, table, True, line)
    rows = Rows(values, values, line, line, short, places, 1, values, table)
    backlog = Backlog(values, short, short, places, long, tree, np.zeros((2, 2), np.int32), long)
    observations = LocalObservations(values, line, values, mask, places, 1)
    form = Form(0.0, 0.0, 0.0, 0.0, np.zeros((2, 2, 2)), False)
    function, *arguments = {
        "finish_block": (finish_block, Block(table, places, long, line, places, line, line, mask, table), taper, table),
        "catch_up": (catch_up, backlog, rows, 0, 0, taper, 0, short, True),
        "update_tiles": (update_tiles, values, places, tiles, rows, sites, taper, mask, None),
        "update_columns": (update_columns, values, places, tiles, rows, sites, taper, mask),
        "update_locations": (update_locations, values, places, tiles, observations, sites, taper, form, mask),
    }[kernel]
    return function, tuple(map(numba.typeof, arguments))


if __name__ == "__main__":
    for function, signature in map(example_of, sys.argv[1:]):
        function.compile(signature)
