"""Excel, Parquet and the statistical packages' files."""

from datetime import date, datetime

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from records import read

from manyarms.estimation import InputError

ROWS = [["School", "Score"], ["007", 1.234], [7, "2,5"], ["None", None]]
TABLE = {"score": [1.234, 2.5, None], "school": ["007", "7", "None"]}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_table_on_a_later_sheet_below_a_title(tmp_path):
    offset = [["Results"], [], *([None, *row] for row in ROWS), [], [None, "Total", 3.734]]
    assert read(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=offset))[0] == TABLE


def test_rival_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", y2023=ROWS[:2], y2024=ROWS)
    with pytest.raises(InputError, match="several sheets"):
        read(path)
    with pytest.raises(InputError, match="Did you mean"):
        read(path, {"sheet": "2024"})
    assert read(path, {"sheet": "y2024"})[0] == read(path, {"sheet": 2})[0] == TABLE


def test_excel_dates_and_truth_values(tmp_path):
    rows = [["school", "score", "born"], ["a", True, date(2012, 3, 4)], ["b", False, None]]
    table = read(workbook(tmp_path / "a.xlsx", data=rows), covariates=["born"])[0]
    assert (table["score"], table["born"]) == ([1, 0], [datetime(2012, 3, 4), None])


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(tmp_path / "a.xls")
    assert read(tmp_path / "a.xls")[0] == TABLE


def test_parquet_is_taken_as_it_is(tmp_path):
    frame = pd.DataFrame({"school": ["NA", " a", "007"], "score": [1, 2, 3], "id": 2**60 + 1})
    frame.assign(band=pd.Categorical([1, 2, 1])).to_parquet(tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet", covariates=["band"], key=["id"])[0]
    assert (table["school"], table["id"][0]) == (["NA", " a", "007"], str(2**60 + 1))


def test_spss_labels_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"school": [1.0, 2, 3], "score": [5.0, 999, 7], "scale": [1.0, 2, 3]})
    labels = {"school": {1: "Oak", 2: "Elm", 3: "Oak"}, "scale": {1: "low", 3: "high"}}
    pyreadstat.write_sav(
        frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"score": [999]}
    )
    assert read(tmp_path / "a.sav", covariates=["scale"])[0] == {
        "score": [5, None, 7],
        "school": ["Oak (1)", "Elm", "Oak (3)"],
        "scale": [1, 2, 3],
    }


def test_stata_labels_and_extended_missing_values(tmp_path):
    frame = pd.DataFrame({"school": [10, 20, 10], "score": [2, 1, "a"], "sex": [1, 2, 2]})
    labels = {"score": {1: "Yes", 2: "No"}, "sex": {1: "girl", 2: "boy"}}
    pyreadstat.write_dta(
        frame,
        tmp_path / "a.dta",
        variable_value_labels=labels,
        missing_user_values={"score": ["a"]},
    )
    assert read(tmp_path / "a.dta", covariates=["sex"])[0] == {
        "score": [0, 1, None],
        "school": ["10", "20", "10"],
        "sex": ["girl", "boy", "boy"],
    }


def test_sas_transport(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"SCHOOL": ["007"], "SCORE": [1.5]}), tmp_path / "a.xpt")
    assert read(tmp_path / "a.xpt")[0] == {"score": [1.5], "school": ["007"]}


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".parquet", ".sav", ".dta", ".sas7bdat"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    path = (tmp_path / "a").with_suffix(suffix)
    path.write_bytes(b"PK\x03\x04 and then nothing")
    with pytest.raises(InputError, match=path.name):
        read(path)
