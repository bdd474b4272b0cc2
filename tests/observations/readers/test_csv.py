import contextlib
import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parenkf
from parenkf import InputError
from parenkf.observations.readers.pairs import read_correlations
from parenkf.state.clock import STANDARD
from parenkf.state.dates import read_times

from support import close, line_case, merged, table_reader

CLEAN = "variable,lon,lat,level,value,error_sd\nu,10.5,-20.25,0.5,1234.5,1.5\nps,350,5,,-3,0.25\n"


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("csv")
    reader = table_reader(folder)

    def parse(content, **settings):
        (folder / "given.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(folder / "given.csv", **settings)

    return parse


def numbers_of(table):
    return np.column_stack([table.x, table.y, table.level, table.value, table.error_sd])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        ("Données, été\n\n" + CLEAN + "\n,,,,,\n").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", " ; "),
        CLEAN.replace("variable,lon,lat,level,value,error_sd", "Type,Longitude,LATITUDE,Level,Obs Value,Std"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-3", "−3").replace(",,", ",NA,"),
        CLEAN.replace(",,", ",-9999,").replace("\nps", "\n# a remark\n" + CLEAN.split()[0] + "\nps"),
        CLEAN.replace("error_sd", "variance").replace("1.5\n", "2.25\n").replace("0.25\n", "0.0625\n"),
    ],
)
def test_as_people_save_it(parse, content):
    table = parse(content)
    close(numbers_of(table), [[10.5, -20.25, 0.5, 1234.5, 1.5], [350, 5, np.nan, -3, 0.25]], 0)
    assert table.kind.names == ("u", "ps")


def test_a_guessed_code_page_is_announced(parse, caplog):
    content = CLEAN.replace("ps", "давление").encode("cp1251")
    assert parse(content, encoding="cp1251").kind.names[1] == "давление" and not caplog.text
    parse(content)
    assert "observations.encoding" in caplog.text


def test_named_columns_and_a_column_for_each_type(parse):
    table = parse("E,N,u,ps\n1,2,3,4\n", columns={"lon": "E", "lat": "N"})
    assert table.kind.names == ("u", "ps") and table.value.tolist() == [3, 4] and table.y.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (CLEAN.replace("value", "reading"), "observations.columns.value"),
        (CLEAN.replace("350", "35O"), "line 3, column lon"),
        (CLEAN[:-10], "line 3"),
        (CLEAN.replace("lat", "lon"), "two columns"),
        ('variable;lon;lat;value;error_sd\nps;1;2;"1,234";1\n', "observations.decimal"),
        (b"PK\x03\x04", "save it as CSV"),
        ("x" * 2_000_000, "beyond the limit of 1 MiB"),
    ],
    ids=range(8),
)
def test_what_is_wrong_or_ambiguous_is_named(parse, content, words):
    with pytest.raises(InputError, match=f"given.csv.*{words}"):
        parse(content)


@given(
    st.lists(st.lists(st.floats(-900, 900), min_size=5, max_size=5), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ","), ("  ", ".")]),
    st.sampled_from(["utf-8", "utf-16", "utf-32", "utf-16-be"]),
)
def test_round_trip(parse, rows, marks, encoding):
    lines = [CLEAN.split()[0].split(","), *(["u", *(f"{v:.17e}".replace(".", marks[1]) for v in row)] for row in rows)]
    assert np.array_equal(numbers_of(parse("\n".join(map(marks[0].join, lines)).encode(encoding))), rows)


@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.binary(max_size=8))
def test_garbling_gives_a_table_or_a_message(parse, place, lost, noise):
    with contextlib.suppress(InputError):
        assert len(parse(CLEAN.encode()[:place] + noise + CLEAN.encode()[place + lost :])) <= 3


@pytest.mark.parametrize(
    "text",
    [
        "2020-03-14T06:00:00Z",
        "2020/3/14 6:00",
        "2020031406",
        "14.03.2020 06:00",
        "3/14/2020 6:00 AM",
        "14 Mar 2020 07:00 +0100",
    ],
)
def test_dates(text):
    assert read_times([text], STANDARD).time[0] == datetime.datetime(2020, 3, 14, 6, tzinfo=datetime.UTC).timestamp()


def test_an_ambiguous_date_asks_for_its_format():
    assert "date_format" in read_times(["03/04/2020"], STANDARD).time_problem
    assert read_times(["03/04/2020"], STANDARD, "%d/%m/%Y").time == read_times(["2020-04-03"], STANDARD).time


@pytest.mark.parametrize(
    "text", ["a,b,correlation\n1,3,0.5\n", "1;3;0,5\r\n\r\n", "3 1 .5", "Note,Correlation,First,Second\nx,.5,1,3"]
)
def test_a_file_of_correlations(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    ((rows, matrix),) = read_correlations(tmp_path / "c.csv", 3)
    assert rows.tolist() == [0, 2] and matrix.tolist() == [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
def test_accents_in_a_short_file(parse, encoding):
    table = parse("variable,lon,lat,value (°C)\nSão Paulo,1,2,3\nTromsø,1,2,3\n".encode(encoding))
    assert table.kind.names == ("São Paulo", "Tromsø") and table.units.names == ("°C",)


def test_a_further_column_is_read_as_the_others_are(tmp_path):
    settings = line_case(tmp_path)
    rows = ["h;1;0,5;1;-999;01001", "h;2;0,5;1;1.234,5;n/a", "h;3;0,5;1;n/a;1d5", "h;4;0,5;1;−2,5;A"]
    (tmp_path / "obs.csv").write_text("\n".join(["variable;x;value;error_sd;angle;station", *rows]))
    seen = {}

    def note(at):
        seen.update(angle=at.column("angle"), station=at.column("station"))
        return at("h")

    parenkf.analyze_files(merged(settings, observations={"operators": {"h": note}}))
    close(seen["angle"], [np.nan, 1234.5, np.nan, -2.5], 0)
    assert seen["station"].tolist() == ["01001", "n/a", "1d5", "A"]
