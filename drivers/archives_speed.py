"""Time the readers of PREPBUFR and WMO BUFR, and the test against neighbours, each beside its yardstick.

    python drivers/archives_speed.py gdas.t12z.prepbufr temp.bufr synop.bufr

A PREPBUFR file is repeated until it has a million values, and is read beside a CSV of the same values. WMO BUFR is
read beside ecCodes's decoding alone.
"""

import csv
import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import eccodes
import numpy as np

from parenkf.config.loading import load_config
from parenkf.observations.neighbours import differs_from_neighbours
from parenkf.observations.readers.archives import prepbufr
from parenkf.observations.readers.archives.messages import TABLES, mapped, messages_in
from parenkf.observations.readers.files import read_observation_file
from parenkf.observations.table import Labels, Table
from parenkf.parallel.world import World
from parenkf.state.inference import infer_schema
from parenkf.storage.containers import hold

CONFIG = load_config({"ensemble": {"variables": ["state"]}})
SCHEMA = infer_schema(hold(np.zeros((2, 2, 3)), {"lon": [0, 120, 240], "lat": [-90, 90]}, None, []).catalog, CONFIG)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least time of the processor, which counts all threads."""
    spent = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        spent.append(time.process_time() - began)
    return min(spent)


def reading(path: Path) -> float:
    """Return the time from a file to a table."""
    return seconds(lambda: read_observation_file(path, CONFIG, SCHEMA))


def beside_csv(path: Path, values: int) -> tuple[float, float]:
    """Return the times for about so many values from PREPBUFR, and from a CSV."""
    with mapped(path) as content:
        start = next(message.start for message in messages_in(content, path) if message.category != TABLES)
        tables, reports = content[:start], content[start:]
    with tempfile.TemporaryDirectory() as folder:
        large, text = Path(folder, "prepbufr"), Path(folder, "obs.csv")
        large.write_bytes(tables + reports * -(-values // len(prepbufr.read(path)["value"])))
        found = prepbufr.read(large)
        columns = {
            name: found[name] for name in ("variable", "lon", "lat", "pressure (Pa)", "time", "value", "error_sd")
        }
        cells = [column.round(6) if column.dtype.kind == "f" else column.astype(str) for column in columns.values()]
        with open(text, "w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*(column.tolist() for column in cells), strict=True)])
        return reading(large), reading(text)


def decode_only(path: Path) -> None:
    """Unpack every message, as fast as ecCodes can, and take no value from it."""
    with open(path, "rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(handle, "unpack", 1)
            eccodes.codes_release(handle)


def neighbours(count: int) -> float:
    """Return the time of the test for so many observations of one type, spread over the globe."""
    generator = np.random.default_rng(0)
    lon, lat = generator.uniform(0, 360, count), np.degrees(np.arcsin(generator.uniform(-1, 1, count)))
    table = Table.of(Labels.alike("state", count), x=lon, y=lat, error_sd=1.0)
    innovation = generator.standard_normal(count)
    return seconds(lambda: differs_from_neighbours(World(), table, innovation, SCHEMA, np.array([0.3]), 4.0), 1)


def main(paths: list[Path], values: int = 1_000_000) -> None:
    """Print each time, and its ratio to its yardstick."""
    for path in paths:
        if prepbufr.recognizes(path):
            (ours, other), name = beside_csv(path, values), "the CSV"
        else:
            ours, other, name = reading(path), seconds(functools.partial(decode_only, path)), "ecCodes"
        print(f"{path.name}: {ours:.2f} s, {ours / other:.2f} times the {other:.2f} s of {name}")
    neighbours(100)
    for count in (values // 100, values // 10, values):
        print(f"neighbours of {count:,}: {1e6 * neighbours(count) / count:.1f} µs each")


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main(list(map(Path, sys.argv[1:])))
