"""Reading a clean column as numbers at once must give what the rules for text give."""

import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from records import read, save

from manyarms.estimation.errors import InputError
from manyarms.tasks.read.columns.cells import open_database
from manyarms.tasks.read.formats import delimited, read_source
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.study.settings import Source

ODD = [
    *("", "NA", "NULL", "nan", "-nan", "inf", "1e999", "038.9", "007", " 012", "+1", "1_0", "0x1A"),
    *("12E3", "1.234", "1,234", "5%", "K", "-99", "-0", ".5", "5.", "1 ", "12345678901234567890"),
]


def file_with(path, cell, rows=400):
    """The cell lies far from both ends, which alone are looked at beforehand."""
    lines = [[f"s{j % 7}", j / 8, j % 11] for j in range(rows)]
    lines[rows * 3 // 4][2] = cell
    return save(path, "school score code", lines)


def outcome(path, **settings):
    try:
        table, ledger = read(path, covariates=["code"], **settings)
    except InputError as error:
        return str(error)
    return table, ledger.cautions


def both_ways(path, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "PLAIN_NUMBER", re.compile("no cell is like this"))
        as_text = outcome(path, **settings)
    return outcome(path, **settings), as_text


@pytest.mark.parametrize("cell, kind", [("3", "DOUBLE"), ("NA", "DOUBLE"), ("03", "VARCHAR")])
def test_only_plain_columns_come_as_numbers(tmp_path, cell, kind):
    source = Source(path=file_with(tmp_path / "a.csv", cell).name, folder=tmp_path)
    wanted = Wanted(["school", "score", "code"], numbers=["*"], spelled=["score"])
    with open_database(tmp_path) as database:
        (file,) = read_source(database, "a", source, wanted)
    assert (file.fields["code"].type, file.fields["score"].type) == (kind, "VARCHAR")


@pytest.mark.parametrize("cell", ODD)
def test_one_odd_cell_is_read_as_the_rules_for_text_read_it(tmp_path, cell):
    quick, slow = both_ways(file_with(tmp_path / "a.csv", cell))
    assert quick == slow


@settings(max_examples=10)
@given(st.text("0123456789.-+eE_ ", max_size=5), st.sampled_from([[], [-99], ["NA", "0"]]))
@example("-99", [-99])
@example("NA", ["NA"])
def test_any_cell_that_looks_like_a_number(tmp_path, cell, codes):
    quick, slow = both_ways(file_with(tmp_path / "a.csv", cell), missing_values=codes)
    assert quick == slow


def test_a_number_in_one_file_is_a_code_if_the_next_has_codes(tmp_path):
    file_with(tmp_path / "a.csv", "1.10")
    file_with(tmp_path / "b.csv", "038.9", 500)
    quick, slow = both_ways(tmp_path / "*.csv")
    assert quick == slow and "1.10" in quick[0]["code"]
