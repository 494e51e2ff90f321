"""What a column is taken to hold, and which columns a study selects."""

from datetime import datetime

import pytest
from records import build_table, read, study_of

from manyarms.estimation import InputError
from manyarms.tasks.study.settings import Source


@pytest.fixture
def covariate(tmp_path):
    def read_one(values, **settings):
        path = tmp_path / "a.csv"
        path.write_text("school;score;x\n" + "".join(f"999;1;{value}\n" for value in values))
        table, ledger = read(path, covariates=["x"], **settings)
        return table["x"], " ".join(ledger.cautions)

    return read_one


@pytest.mark.parametrize(
    "values, expected",
    [
        (["F", "M", "F"], ["F", "M", "F"]),
        (["None", ">7", ""], ["None", ">7", None]),
        (["TRUE", "false", "NA"], [1, 0, None]),
        (["01", "02", "10"], ["01", "02", "10"]),
        (["1", "None", "2.5"], [1, None, 2.5]),
        (["12%", "7.5 %"], [12, 7.5]),
        (["428", "250.1", "V57", "E909", "V45"] * 2, ["428", "250.1", "V57", "E909", "V45"] * 2),
        (["K", "1", "2"] * 5, ["K", "1", "2"] * 5),
        (["2024-03-04", ""], [datetime(2024, 3, 4), None]),
        (["4.3.2024", "25.3.2024"], [datetime(2024, 3, 4), datetime(2024, 3, 25)]),
        (["3/4/2024", "3/25/2024"], [datetime(2024, 3, 4), datetime(2024, 3, 25)]),
        (["18.00.00", "19.00.00"], ["18.00.00", "19.00.00"]),
        (["4 Mar 2024"], [datetime(2024, 3, 4)]),
    ],
)
def test_what_a_covariate_holds(covariate, values, expected):
    assert covariate(values)[0] == expected


@pytest.mark.parametrize(
    "values, message",
    [
        (["1.5", "2.5", "about 3"], 'line 4: "about 3".*categorical'),
        (["3/4/2024", "5/6/2024"], "day or the month first"),
        (["2024-03-04", "2024-03-05", "soon"], "not a date"),
    ],
)
def test_a_near_miss_is_refused(covariate, values, message):
    with pytest.raises(InputError, match=message) as caught:
        covariate(values)
    assert not any(value in caught.value.message.shared() for value in values)


def test_categorical_keeps_numbers_as_labels(covariate):
    assert covariate(["1.10", "1.1"], categorical=["x"])[0] == ["1.10", "1.1"]


def test_missing_values_match_as_numbers_and_spare_a_school_of_that_number(covariate):
    values, notes = covariate(["999,0", "absent", "3,5"], missing_values=[999, "absent"])
    assert values == [None, None, 3.5]
    assert "kept as labels" in notes


def test_a_pattern_leaves_out_columns_with_another_role(tmp_path):
    (tmp_path / "a.csv").write_text("score,Drug_a,drug_b,drug_count\n1,0,1,1\n")
    ledger = read(tmp_path / "a.csv", treatment="drug_*", covariates=["drug_count"])[1]
    assert ledger.matches == {"drug_*": ["Drug_a", "drug_b"]}


def test_a_reference_may_name_a_column_of_a_pattern(tmp_path):
    (tmp_path / "a.csv").write_text("score,drug_a\n1,x\n")
    study = study_of(
        tmp_path / "a.csv", treatment="drug_*", covariates=[], reference={"drug_a": "x"}
    )
    ledger = build_table(study)[1]
    assert study.expanded(ledger.matches).treatment == ["drug_a"]
    with pytest.raises(InputError, match='Did you mean "drug_a"'):
        study.changed({"reference": {"drug_b": "x"}}).expanded(ledger.matches)


def test_a_glob_joins_files_saved_in_different_ways(tmp_path):
    (tmp_path / "y1.csv").write_text("school,score\na,1.5\n")
    (tmp_path / "y2.csv").write_text("SCORE;School\n2,5;b\n")
    assert read(tmp_path / "y*.csv", by=["source_file"])[0] == {
        "score": [1.5, 2.5],
        "school": ["a", "b"],
        "source_file": ["y1.csv", "y2.csv"],
    }


@pytest.mark.parametrize(
    "values, expected, told",
    [
        (["038.9", "250.00", "401.9"], ["038.9", "250.00", "401.9"], "leading zeros"),
        (["098.6", "101.2"], [98.6, 101.2], "one width"),
        (["1/15/99", "3/25/04"], [datetime(1999, 1, 15), datetime(2004, 3, 25)], "century"),
        (["2024-03-04T23:30:00-05:00"], [datetime(2024, 3, 5, 4, 30)], ""),
        (["north", "NULL", "."], ["north", None, "."], "read as missing in 1 rows"),
    ],
)
def test_a_reading_that_needs_a_word(covariate, values, expected, told):
    found, notes = covariate(values)
    assert found == expected
    assert told in notes


@pytest.mark.parametrize(
    "values, message",
    [
        (["*"] * 30 + ["12", "15"], "withheld.*30 rows"),
        (["<5"] * 6 + ["12", "15"], "withheld"),
        (["1/15/99", "3/25/60"], "century"),
    ],
)
def test_what_would_pass_for_something_else_is_refused(covariate, values, message):
    with pytest.raises(InputError, match=message):
        covariate(values)


def test_withheld_cells_can_be_declared_missing(covariate):
    assert covariate(["*", "*", "12"], missing_values=["*"])[0] == [None, None, 12]


@pytest.mark.parametrize(
    "kind, values, expected",
    [
        ("number", ["007", "012"], [7, 12]),
        ("text", ["1", "2.50"], ["1", "2.50"]),
        ("date", ["20240304"], [datetime(2024, 3, 4)]),
    ],
)
def test_types_settle_a_doubt(covariate, kind, values, expected):
    assert covariate(values, source={"types": {"X": kind}})[0] == expected


def test_types_must_name_a_column(covariate):
    with pytest.raises(InputError, match='Did you mean "school"'):
        covariate(["1"], source={"types": {"schol": "text"}})


@pytest.mark.parametrize("mark", [".", "NULL", "#N/A", "n/a"])
def test_a_missing_mark_among_numeric_codes_is_no_school(tmp_path, mark):
    (tmp_path / "a.csv").write_text(f"school,score\n101,1\n{mark},2\n")
    assert read(tmp_path / "a.csv")[0]["school"] == ["101", None]


def test_ids_that_a_spreadsheet_rounded_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("school,score\n3.60008E+11,1\n3.60009E+11,2\n")
    with pytest.raises(InputError, match="scientific notation"):
        read(tmp_path / "a.csv")


def test_a_glob_keeps_its_folders_apart_and_its_ids_together(tmp_path):
    for year, school in (("2022", "101"), ("2023", "101.0")):
        (tmp_path / year).mkdir()
        (tmp_path / year / "a.csv").write_text(f"school,score\n{school},1\n")
    source = {"records": Source(path="*/a.csv", folder=tmp_path)}
    table = read(tmp_path, sources=source, by=["source_file"])[0]
    assert (table["school"], table["source_file"]) == (["101"] * 2, ["2022/a.csv", "2023/a.csv"])


def test_too_many_components_are_refused_from_the_header(tmp_path):
    header = ",".join(f"drug_{j}" for j in range(10_001))
    (tmp_path / "a.csv").write_text(f"score,{header}\n1,a row that is never read\n")
    with pytest.raises(InputError, match="10,001 components"):
        read(tmp_path / "a.csv", treatment="drug_*")
