"""Excel, Parquet and the statistical packages' files."""

from datetime import date, datetime, timedelta

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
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


def test_a_labelled_refusal_is_no_score(tmp_path):
    frame = pd.DataFrame({"school": list("abc"), "score": [41.0, -9, 2], "agrees": [1, 2, 8]})
    labels = {"score": {-9: "Refused"}, "agrees": {1: "Yes", 2: "No", 8: "Don't know"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    table, ledger = read(tmp_path / "a.sav")
    assert table["score"] == [41, None, 2]
    assert "1 values count as missing" in ledger.cautions[0]
    assert read(tmp_path / "a.sav", outcome="agrees")[0]["agrees"] == [1, 0, None]


def test_a_wild_stata_date_matters_only_if_it_is_used(tmp_path):
    frame = pd.DataFrame({"school": ["a"], "score": [1.0], "left": [99999999.0]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"left": "%td"})
    assert read(tmp_path / "a.dta", query="SELECT school, score FROM records")[0]["score"] == [1]
    with pytest.raises(InputError, match='"left" is a date past'):
        read(tmp_path / "a.dta", covariates=["left"])


def test_parquet_from_spark(tmp_path):
    left, stay = [datetime(9999, 12, 31), datetime(2023, 6, 1)], [timedelta(1.5), timedelta(2)]
    table = pa.table({"school": ["a", "b"], "score": stay, "left": left, "year": [2023, 2024]})
    pq.write_to_dataset(table, tmp_path / "a", ["year"], use_deprecated_int96_timestamps=True)
    assert read(tmp_path / "a", covariates=["left", "year"])[0] == {
        "score": [1.5, 2],
        "school": ["a", "b"],
        "left": left,
        "year": [2023, 2024],
    }
    (tmp_path / "a" / "_delta_log").mkdir()
    with pytest.raises(InputError, match="old rows too"):
        read(tmp_path / "a")


def test_odd_columns_that_a_query_does_not_name(tmp_path):
    core = {"school": ["a"], "score": pa.array([1.5]).cast(pa.float16())}
    pq.write_table(pa.table(core | {"dx": [["x"]]}), tmp_path / "y1.parquet")
    pq.write_table(pa.table(core | {"dx": pa.nulls(1)}), tmp_path / "y2.parquet")
    assert read(tmp_path / "y*.parquet", query="FROM records")[0]["score"] == [1.5, 1.5]


def test_percent_cells_beside_percent_text_are_refused(tmp_path):
    rows = [["school", "score"], ["a", 0.342], ["b", "30.2%"]]
    with pytest.raises(InputError, match=r"row 3.*% sign that other numbers lack"):
        read(workbook(tmp_path / "a.xlsx", data=rows))


def test_a_far_cell_is_named_unless_it_only_has_a_format(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", data=ROWS))
    book["data"]["GR1048576"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx")[0] == TABLE
    book["data"]["GR1048576"] = " "
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="GR1048576"):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "text, message",
    [('{"school": "a"}\n{"school": ', "not valid JSON"), ('{"school": {"0": "a"}}', "not a list")],
)
def test_json_that_holds_no_records(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.json")
