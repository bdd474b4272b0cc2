import pytest

from parenkf.errors import InputError
from parenkf.observations.readers.parameter_values import read_parameter_table


def read(tmp_path, text):
    (tmp_path / "parameters.csv").write_text(text)
    table = read_parameter_table(tmp_path / "parameters.csv", "setting", ["K", "Cycle"])
    return {name: values.tolist() for name, values in table.items()}


@pytest.mark.parametrize(
    "text",
    [
        "member,K\n2,4.5\n1,3\n",
        "My first guess\n\nIteration,Member,K\n0,1,3\n0,2,4.5\n",
        "sep=;\nmember;;K;\n1;;3;\n2;;4,5;\n",
    ],
)
def test_a_table_as_people_save_it(tmp_path, text):
    assert read(tmp_path, text) == {"K": [[3, 4.5]]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("K\n3\n", "no column `member`"),
        ("member,K\n1,3\n\n2,nan\n", "K in line 4 holds 'nan'"),
        ("member,K\n1\n", "K in line 2 holds ''"),
        ("member,K\n1,4,5\n", "line 2: 3 cells, but the header has 2"),
        ("member;;K\n1;4;5\n", "line 2 has a cell with no heading"),
        ("member;K\n1;1,500\n", "is the comma in '1,500' a decimal mark"),
        ("member,K,K\n1,3,4\n", "one column for each parameter"),
        ("member,K\n1,3\n1,4\n", "each member once"),
    ],
)
def test_the_cause_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_parameter_that_is_named_like_a_counter(tmp_path):
    assert read(tmp_path, "cycle,Member,Cycle\n0,1,3\n0,2,4.5\n") == {"Cycle": [[3, 4.5]]}
