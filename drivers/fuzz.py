"""Feed damaged files to the parsers, under a cap on time and memory. Each must be read, or refused in words.

python drivers/fuzz.py [--count N] [--seed S]
"""

import argparse
import faulthandler
import functools
import logging
import random
import re
import resource
import struct
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from parenkf.config.loading import load_config
from parenkf.errors import InputError
from parenkf.observations.readers.files import read_observation_file
from parenkf.state.catalog import Variable, catalog_of
from parenkf.state.inference import infer_schema
from parenkf.storage.netcdf import read_catalog

SECONDS_A_FILE = 20
MORE_MEMORY = 1 << 30
_WORDS = b'-1 0 999999999 1e999 nan 999*999 99999999999999999999 OBS kind external_FO " , ; \r \xff\xfe \0'.split(b" ")
_INTEGERS = [0, 1, -1, 8, 255, 2**16, 2**28, 2**31 - 1, -(2**31)]


def _csv() -> bytes:
    rows = (f"t,{k}.5,{-k},500,2020-01-0{k}T06:00Z,27{k}.1,1.5\n" for k in range(1, 6))
    return (
        "variable,lon,lat,level,time,value,error_sd\n,degrees_east,degrees_north,hPa,UTC,K,K\n" + "".join(rows)
    ).encode()


def _obs_seq(binary: bool) -> bytes:
    def words(*tags: str) -> list[tuple[str]]:
        return [] if binary else [(tag,) for tag in tags]

    records: list[Sequence[str | int | float]] = [
        ("obs_sequence",),
        ("obs_type_definitions",),
        (1,),
        (1, "T".ljust(31)),
    ]
    records += [(1, 1, 3, 3)] if binary else [("num_copies: 1 num_qc: 1",), ("num_obs: 3 max_num_obs: 3",)]
    records += [("observation",), ("QC",), (1, 3) if binary else ("first: 1 last: 3",)]
    for key, links in enumerate([(-1, 2, -1), (1, 3, -1), (2, -1, -1)], 1):
        records += [*words(f"OBS {key}"), (270.0,), (0.0,), links, *words("obdef", "loc3d"), (0.1, 0.2, 5e4, 2)]
        records += [
            *words("kind"),
            (1,),
            (2, -123) if binary else ("external_FO 2 1",),
            (1.0, 2.0),
            (0, 153036),
            (1.0,),
        ]
    if not binary:
        return "".join(" ".join(map(str, record)) + "\n" for record in records).encode()
    packed = (
        b"".join(
            i.encode() if isinstance(i, str) else struct.pack("<i" if isinstance(i, int) else "<d", i) for i in record
        )
        for record in records
    )
    return b"".join(struct.pack("<i", len(body)) + body + struct.pack("<i", len(body)) for body in packed)


def _classic(path: Path, form: Any) -> bytes:
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.title = "a member"
        dataset.createDimension("time", None)
        dataset.createDimension("x", 3)
        dataset.createVariable("x", "f8", ("x",))[:] = [1, 2, 3]
        variable = dataset.createVariable("t", "i2", ("time", "x"), fill_value=-1)
        variable.scale_factor = 0.5
        variable[:] = np.ones((2, 3))
    return path.read_bytes()


def damaged(sound: bytes, generator: random.Random) -> bytes:
    data = bytearray(sound)
    for _ in range(generator.choice([1, 1, 2, 5])):
        start = generator.randrange(len(data) + 1)
        end = start + generator.choice([0, 1, 4, 40])
        match generator.randrange(6):
            case 0:
                data[start : start + 1] = generator.randbytes(1)
            case 1:
                del data[start : generator.choice([end, len(data)])]
            case 2:
                data[start:start] = data[start:end] * generator.choice([1, 1000])
            case 3:
                start -= start % 4
                data[start : start + 4] = struct.pack(generator.choice(["<i", ">i"]), generator.choice(_INTEGERS))
            case _:
                spans = [word.span() for word in re.finditer(rb"[^\s,]+", data)] or [(0, 0)]
                data[slice(*generator.choice(spans))] = generator.choice(_WORDS)
    return bytes(data)


def _read_member(path: Path) -> None:
    for variable in read_catalog(path).values():
        variable.load()


def fuzz(folder: Path, count: int, seed: int) -> dict[str, int]:
    """Returns how many of each kind were refused. The file that a failure leaves behind is the one that caused it."""
    config = load_config({"ensemble": {"variables": ["t"]}})
    path = folder / "damaged"
    axes = (Variable.of(name, (name,), [10.0, 20.0]) for name in ("lon", "lat"))
    schema = infer_schema(catalog_of(*axes, Variable.of("t", ("lat", "lon"), np.eye(2))), config)
    observations = functools.partial(read_observation_file, config=config, schema=schema)
    kinds: dict[str, tuple[bytes, Callable[[Path], object]]] = {
        "CSV": (_csv(), observations),
        "obs_seq": (_obs_seq(False), observations),
        "binary obs_seq": (_obs_seq(True), observations),
        **{form: (_classic(path, form), _read_member) for form in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA")},
    }
    for sound, read in kinds.values():
        path.write_bytes(sound)
        read(path)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MORE_MEMORY, resource.getrlimit(resource.RLIMIT_AS)[1]))
    generator = random.Random(seed)
    refused = dict.fromkeys(kinds, 0)
    for name, (sound, read) in kinds.items():
        for _ in range(count):
            path.write_bytes(damaged(sound, generator))
            faulthandler.dump_traceback_later(SECONDS_A_FILE, exit=True)
            try:
                read(path)
            except InputError:
                refused[name] += 1
    faulthandler.cancel_dump_traceback_later()
    return refused


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--count", type=int, default=5000, help="damaged files of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    faulthandler.enable()
    folder = options.folder or Path(tempfile.mkdtemp())
    print(f"In {folder}:", flush=True)
    for kind, refusals in fuzz(folder, options.count, options.seed).items():
        print(f"{kind}: {refusals} of {options.count} refused")
