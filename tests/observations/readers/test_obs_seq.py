"""DART's sequences, written here from the format's description."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parenkf
from parenkf import InputError
from parenkf.observations.table import Level

from support import close, read, table_reader

FORMS = ["text", "<", ">"]
DAY = 153036  # 2020-01-01, from 1601


def sequence(rows, form, order=None, copies=("observation",), line=False, extra=(), total=None):
    """Each row is (lon, lat, pressure, value, error). `extra` are records between the type and the time."""
    order = list(range(1, len(rows) + 1)) if order is None else order
    chain = [-1, *order, -1]
    records = [("obs_sequence",), ("obs_kind_definitions",), (1,), (7, "RADIOSONDE_U".ljust(31))]
    counts = len(copies), 1, total or len(rows), len(rows)
    records += [
        ("num_copies:", counts[0], "num_qc:", 1, "\nnum_obs:", counts[2], "max_num_obs:", counts[3])
        if form == "text"
        else counts
    ]
    records += [(label.ljust(64),) for label in (*copies, "NCEP QC index")]
    records += [("first:", order[0], "last:", order[-1]) if form == "text" else (order[0], order[-1])]

    def words(*tags):
        return [(tag,) for tag in tags if form == "text"]

    for key, (lon, lat, pressure, value, error) in enumerate(rows, 1):
        place = chain.index(key)
        records += words(f"OBS {key}") + [(value if "obs" in label else -5.0,) for label in copies] + [(2.0,)]
        records += [(chain[place - 1], chain[place + 1], -1), *words("obdef", "loc1d" if line else "loc3d")]
        records += [(0.5,) if line else (np.radians(lon), np.radians(lat), pressure, 2), *words("kind"), (7,)]
        records += [*extra, (3600, DAY), (error**2,)]
    if form == "text":
        return "".join(" " + "  ".join(map(str, record)) + "\n" for record in records).encode()

    def packed(item):
        return (
            item.encode()
            if isinstance(item, str)
            else struct.pack(form + ("i" if isinstance(item, int) else "d"), item)
        )

    contents = [b"".join(map(packed, record)) for record in records]
    return b"".join(packed(len(content)) + content + packed(len(content)) for content in contents)


ROWS = [(10.0, 20.0, 5e4, 1.5, 2.0), (350.0, -45.0, 3e4, -2.5, 0.5)]


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seq")
    reader = table_reader(folder)

    def parse(content):
        (folder / "obs_seq.out").write_bytes(content)
        return reader(folder / "obs_seq.out")

    return parse


@given(
    st.lists(
        st.tuples(st.floats(0, 360), st.floats(-90, 90), st.floats(1, 1e5), st.floats(-1e3, 1e3), st.floats(0.1, 9)),
        min_size=1,
        max_size=9,
    ),
    st.sampled_from(FORMS),
    st.sampled_from([("observation",), ("truth", "NCEP BUFR observation", "prior ensemble mean")]),
    st.sampled_from([(), [("gpsroref", 1), (0.1, 0.2, 0.3, 4.0, "GPSREF")]]),
    st.randoms(),
)
def test_round_trip_in_the_order_of_the_links(parse, rows, form, copies, extra, random):
    order = random.sample(range(1, len(rows) + 1), len(rows))
    table = parse(sequence(rows, form, order, copies, extra=extra))
    close(
        np.column_stack([table.x, table.y, table.level, table.value, table.error_sd]),
        np.array(rows)[np.array(order) - 1],
    )
    assert (
        table.kind.names == ("RADIOSONDE_U",) and (table.level_kind == Level.PRESSURE).all() and (table.qc == 2).all()
    )
    assert (table.time == np.datetime64("2020-01-01T01", "s").astype(float)).all()


@pytest.mark.parametrize("form", FORMS)
def test_external_forward_operators(parse, form):
    mark = ("external_FO", 3, 1) if form == "text" else (3, -123)
    rows, values = parse(sequence(ROWS, form, extra=[mark, (1.0, 2.0, 4.0)])).external[3]
    assert rows.tolist() == [0, 1] and values.tolist() == [[1, 2, 4]] * 2


@pytest.mark.parametrize("form", FORMS)
def test_a_line_against_a_globe_and_a_false_count_are_refused(parse, form):
    with pytest.raises(InputError, match="obs_seq.out has 1-D locations"):
        parse(sequence(ROWS, form, line=True))
    for total in (3, 150_000_000, 2_000_000_000):
        with pytest.raises(InputError, match=f"obs_seq.out.*announces {total:,}"):
            parse(sequence(ROWS, form, total=total))


@pytest.mark.parametrize("form", FORMS)
def test_every_truncation_is_noticed(parse, form, caplog):
    content = sequence(ROWS, form)
    for length in range(0, len(content) - 5, 3):
        with pytest.raises(InputError, match="obs_seq.out"):
            parse(content[:length])
    if form == "text":
        assert parse(content[:-2]).error_sd[1] != 0.5 and "cut short" in caplog.text


@pytest.mark.parametrize("form", FORMS)
def test_garbling_gives_a_table_or_a_message(parse, form):
    content = sequence(ROWS, form, extra=[(3, -123), (1.0, 2.0, 4.0)])
    generator = np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        garbled = np.frombuffer(content, np.uint8).copy()
        garbled[generator.integers(len(content), size=2)] = generator.choice([0, 255, 45, 57, 101, 10, 4], 2)
        try:
            assert len(parse(garbled.tobytes())) <= 2
        except InputError as error:
            refused += "obs_seq.out" in str(error)
    assert refused > 100


def test_pydartdiags_reads_the_final_sequence(globe, tmp_path):
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence

    globe.values[5] = 900
    parenkf.analyze_files(globe.write(tmp_path, output={"obs_seq": True}, observations={"outlier_sigma": 10}))
    final = ObsSequence(str(tmp_path / "posterior" / "obs_seq.final")).df
    ours = tmp_path / "posterior" / "observations.nc"
    for theirs, name in (
        ("observation", "value"),
        ("prior_ensemble_mean", "prior_mean"),
        ("posterior_ensemble_spread", "posterior_spread"),
        ("latitude", "lat"),
    ):
        close(final[theirs], read(ours, name))
    close(final["obs_err_var"], globe.sd**2)
    assert final["DART_quality_control"].tolist() == [0] * 5 + [7] + [0] * 144
