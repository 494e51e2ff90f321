"""A small file that would fill the memory is refused before it does."""

import gzip

import pytest
from records import read
from xlsxwriter import Workbook

from manyarms.estimation import InputError
from manyarms.estimation.data import limits


def test_a_long_label_that_many_cells_share(tmp_path):
    with Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.xls_strmax = 10**8
        for row, cells in enumerate([("school", "score"), *[("x" * 2 * 10**7, 1)] * 32]):
            sheet.write_row(row, 0, cells)
    with pytest.raises(InputError, match="characters in a field"):
        read(path)


def test_one_endless_line(tmp_path):
    (path := tmp_path / "a.csv.gz").write_bytes(b"".join([gzip.compress(b"x" * 10**7)] * 600))
    with pytest.raises(InputError, match="bytes in a line"):
        read(path)


def test_lines_that_expand_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 10**6)
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"school,score\n" + b"a,1\n" * 10**7))
    with pytest.raises(InputError, match="expand"):
        read(path)
