"""DART's sequences, written here from the format's description."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parenkf
from parenkf import InputError
from parenkf.observations.table import Level

from support import ROWS, close, obs_sequence, read, table_reader

FORMS = ["text", "<", ">"]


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
    table = parse(obs_sequence(rows, form, order, copies, extra=extra))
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
    rows, values = parse(obs_sequence(ROWS, form, extra=[mark, (1.0, 2.0, 4.0)])).external[3]
    assert rows.tolist() == [0, 1] and values.tolist() == [[1, 2, 4]] * 2


@pytest.mark.parametrize("form", FORMS)
def test_a_line_against_a_globe_and_a_false_count_are_refused(parse, form):
    with pytest.raises(InputError, match="obs_seq.out has 1-D locations"):
        parse(obs_sequence(ROWS, form, line=True))
    for total in (3, 150_000_000, 2_000_000_000):
        with pytest.raises(InputError, match=f"obs_seq.out.*announces {total:,}"):
            parse(obs_sequence(ROWS, form, total=total))


@pytest.mark.parametrize("form", FORMS)
def test_every_truncation_is_noticed(parse, form, caplog):
    content = obs_sequence(ROWS, form)
    for length in range(0, len(content) - 5, 3):
        with pytest.raises(InputError, match="obs_seq.out"):
            parse(content[:length])
    if form == "text":
        assert parse(content[:-2]).error_sd[1] != 0.5 and "cut short" in caplog.text


@pytest.mark.parametrize("form", FORMS)
def test_garbling_gives_a_table_or_a_message(parse, form):
    content = obs_sequence(ROWS, form, extra=[(3, -123), (1.0, 2.0, 4.0)])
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
