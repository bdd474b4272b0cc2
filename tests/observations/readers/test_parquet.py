"""Parquet must give the table that the same CSV gives."""

import datetime
import decimal
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from parenkf import InputError
from parenkf.config.tables import Observations
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.parquet import read_parquet_part
from parenkf.observations.readers.shares import Share
from parenkf.state.clock import STANDARD

from support import table_reader

CSV = """variable,lon,lat,level (hPa),time,value,error_sd
u,10.5,-3,500,2020-01-02T03:30Z,1.25,2
ps,350,45,,2020-01-02T04:00Z,,0.5
u,7,8,300,2020-01-13T00:00Z,-999,1
"""
MOMENTS = [datetime.datetime.fromisoformat(line.split(",")[4]) for line in CSV.splitlines()[1:]]
COLUMNS = {
    "variable": pa.array(["u", "ps", "u"]).dictionary_encode(),
    "lon": pa.array([10.5, 350, 7], pa.float32()),
    "lat": pa.array([-3, 45, 8], pa.int8()),
    "level (hPa)": [500, None, 300],
    "value": [decimal.Decimal("1.25"), None, decimal.Decimal(-999)],
    "error_sd": [2, 0.5, 1],
    "unread": [{"a": 1}] * 3,
}
TIMES = [
    {"time": pa.array(MOMENTS, pa.timestamp("us", "Asia/Tokyo"))},
    {"date": [moment.date() for moment in MOMENTS], "time": [moment.time() for moment in MOMENTS]},
    {"time": [moment.isoformat() for moment in MOMENTS]},
    {"time (hours since 2020-01-02)": [3.5, 4, 264]},
]


@pytest.mark.parametrize("times", TIMES)
def test_it_is_the_table_of_the_csv(tmp_path, times):
    read = table_reader(tmp_path)
    (tmp_path / "same.csv").write_text(CSV)
    pq.write_table(pa.table(COLUMNS | times), tmp_path / "obs", row_group_size=2)
    found, expected = read(tmp_path / "obs"), read(tmp_path / "same.csv")
    for name in ("x", "y", "level", "level_kind", "time", "value", "error_sd", "dated"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    assert [found.kind.names[code] for code in found.kind.code] == ["u", "ps", "u"]


def test_shares_take_whole_row_groups_and_units_may_be_metadata(tmp_path):
    table = pa.table(COLUMNS | TIMES[0])
    table = table.set_column(3, pa.field("level", pa.int64(), metadata={"units": "hPa"}), table[3])
    pq.write_table(table, tmp_path / "obs", row_group_size=2)
    request = ReaderOptions(Observations(), STANDARD, frozenset())
    parts = [read_parquet_part(tmp_path / "obs", request, Share(k, 3)).tables[0] for k in range(3)]
    assert list(map(len, parts)) == [0, 2, 1] and parts[2].level == [30000]


def test_what_is_wrong_is_named(tmp_path, monkeypatch):
    read = table_reader(tmp_path)
    path = tmp_path / "obs.parquet"
    pq.write_table(pa.table(COLUMNS | {"value": ["1", "two", "3"]}), path)
    with pytest.raises(InputError, match="the column 'value' must hold one number"):
        read(path)
    pq.write_table(pa.table(COLUMNS), path, row_group_size=2, write_page_checksum=True)
    content = path.read_bytes()
    chunk = pq.read_metadata(path).row_group(1).column(1)
    end = chunk.dictionary_page_offset + chunk.total_compressed_size
    for spoilt, words in (
        (content[:-9], "it is cut short"),
        (content[: end - 2] + b"xx" + content[end:], "row group 2"),
    ):
        path.write_bytes(spoilt)
        with pytest.raises(InputError, match=words):
            read(path)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"pip install 'parenkf\[parquet\]'"):
        read(path)


@pytest.mark.parametrize(
    ("time", "hours"),
    [
        ([datetime.timedelta(hours=own) for own in (6, 0.25, 30)], [6, 0.25, 30]),
        ([6, 0, 18], [6, 0, 18]),
        ([6.5, None, 23], [6.5, np.nan, 23]),
        ([600, 15, 1830], [6, 0.25, 18.5]),
    ],
)
def test_a_date_and_its_time_of_day(tmp_path, time, hours):
    pq.write_table(pa.table(COLUMNS | {"date": [datetime.date(1970, 1, 2)] * 3, "time": time}), tmp_path / "obs")
    np.testing.assert_array_equal(table_reader(tmp_path)(tmp_path / "obs").time / 3600 - 24, hours)


def test_types_may_be_whole_numbers(tmp_path):
    pq.write_table(pa.table(COLUMNS | {"variable": [2, 110, 2]}), tmp_path / "obs")
    found = table_reader(tmp_path)(tmp_path / "obs")
    assert [found.kind.names[code] for code in found.kind.code] == ["2", "110", "2"]


def test_partitions_are_columns_and_bytes_are_left_out(tmp_path):
    folder = tmp_path / "variable=sea%20level" / "qc=3"
    folder.mkdir(parents=True)
    columns = {name: own for name, own in COLUMNS.items() if name != "variable"} | {"geometry": [b"\xff\1"] * 3}
    pq.write_table(pa.table(columns), folder / "part")
    request = ReaderOptions(Observations(), STANDARD, frozenset())._replace(keeps_columns=True)
    (found,) = read_parquet_part(folder / "part", request, Share(0, 1)).tables
    assert list(found.kind.names) == ["sea level"] and found.qc.tolist() == [3] * 3 and not found.extra_columns
