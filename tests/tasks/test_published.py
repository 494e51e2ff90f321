"""Tables as agencies publish them give their clean twin's records, or say what is in doubt."""

from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from records import build_table, queried, read, save, stops, study_of, validation_of, warnings_of

from manyarms.estimation import InputError
from manyarms.tasks.study.settings import Source, load_study

RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(
    [(f"H{h}", kind, sex) for h in range(8) for kind in ("hip", "knee", "spine") for sex in "FM"],
    columns=["hospital", "kind", "sex"],
).assign(cases=RNG.integers(150, 400, 48), deaths=lambda rows: RNG.binomial(rows["cases"], 0.15))
TRIALS = {"outcome": "deaths", "treatment": "hospital", "trials": "cases"}
FOLLOWED = {"outcome": "died", "duration": "days", "horizon": 30}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a.csv"


def with_totals(frame, **marks):
    for column, mark in marks.items():
        others = [name for name in ("hospital", "kind", "sex") if name != column]
        sums = frame.groupby(others, as_index=False)[["cases", "deaths"]].sum()
        frame = pd.concat([sums.assign(**{column: mark}), frame])
    return frame


def read_counts(file, frame, **settings):
    frame.assign(rate=frame["deaths"] / frame["cases"]).to_csv(file, index=False)
    return read(file, **TRIALS | settings)


def examined(file, **settings):
    return validation_of(study_of(file, **{"covariates": []} | settings))


@pytest.mark.parametrize(
    "marks, settings",
    [
        ({}, {}),
        ({"hospital": "England"}, {}),
        ({"kind": "Overall"}, {"query": "FROM records"}),
        ({"kind": "All procedures", "sex": "Insgesamt", "hospital": "Statewide"}, {}),
        ({"sex": "Persons"}, {"covariates": ["kind", "sex"], "trials": None, "exposure": "cases"}),
    ],
)
def test_totals_by_word_and_sum_are_set_aside(file, marks, settings):
    frame = with_totals(COUNTS, **marks)
    table, ledger = read_counts(file, frame, **settings)
    assert table["deaths"] == COUNTS["deaths"].tolist()
    assert sum(ledger.skipped.values()) == len(frame) - len(COUNTS)
    assert [x.is_bookkeeping for x in ledger.cautions] == [True] * bool(marks)


@pytest.mark.parametrize(
    "frame, settings, told",
    [
        (with_totals(COUNTS, kind="All").round(-1), {}, 'a total in "kind", but do not add up'),
        (
            with_totals(COUNTS, kind="All"),
            {"outcome": "rate", "trials": None},
            "labelled as a total",
        ),
        (with_totals(COUNTS, kind="All"), {"by": ["kind"]}, ""),
        (with_totals(COUNTS, hospital="Statewide"), {"baseline": "Statewide"}, ""),
        (COUNTS.replace({"hip": "Total hip", "H1": "All Saints"}), {}, ""),
        (pd.concat([COUNTS, COUNTS[:6]]), {}, "6 rows are identical"),
        (pd.concat([COUNTS] * 2).assign(deaths=1), {}, "48 rows are identical"),
    ],
)
def test_rows_that_may_be_counted_twice_are_kept(file, frame, settings, told):
    ledger = read_counts(file, frame, **settings)[1]
    assert ledger.rows == len(frame)
    assert told in warnings_of(ledger) if told else not ledger.cautions


def test_repeats_show_in_a_sample_of_a_long_table(file):
    rows = [(j % 40, j) for j in range(15_000)]
    assert "identical" in warnings_of(read(save(file, "school score", rows * 2))[1])


def test_rows_that_are_alike_by_chance(file):
    rng = np.random.default_rng(0)
    rows = [(j % 3, 100 * (j % 3) + rng.binomial(99, 0.5) * (j % 5 > 0)) for j in range(300)]
    assert not read(save(file, "school score", rows))[1].cautions


def test_a_query_that_adds_totals_to_their_parts(file):
    query = "SELECT hospital, sum(deaths) AS deaths, sum(cases) AS cases FROM records {} GROUP BY 1"
    frame = with_totals(COUNTS, kind="Overall")
    assert "adds up rows" in warnings_of(read_counts(file, frame, query=query.format(""))[1])
    assert not read_counts(file, frame, query=query.format("WHERE kind <> 'Overall'"))[1].cautions


def test_a_copy_of_a_file_in_any_order(tmp_path):
    for name, rows in {"y1": COUNTS, "y1 (1)": COUNTS[::-1], "y2": COUNTS.assign(deaths=3)}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (note,) = read(tmp_path / "y*.csv", **TRIALS)[1].cautions
    assert note.startswith("y1 (1).csv and y1.csv hold the same rows")


def test_a_bad_loss_stops_the_run_unless_it_is_allowed(file):
    save(file, "school died days", [(j % 3, j % 3 > 0, j if j % 3 else "") for j in range(90)])
    assert "biased_losses" in stops(lambda: examined(file, **FOLLOWED))
    allowed = examined(file, **FOLLOWED, max_set_aside=1)
    assert "biased" in " ".join(allowed.findings)


@pytest.mark.parametrize("mark, is_biased", [("<5", True), ("1-4", True), ("absent", False)])
def test_withheld_counts_bias_the_rates(file, mark, is_biased):
    save(file, "hospital deaths cases", [(j, 9 + j if j else mark, 100 + j) for j in range(12)])
    found = stops(lambda: examined(file, **TRIALS, missing_values=[mark]))
    assert found == ["withheld_counts"] * is_biased


def test_rows_of_totals_are_not_withheld_as_if_each_were_a_person(file):
    COUNTS.to_csv(file, index=False)
    settings = TRIALS | {"trials": None, "exposure": "cases", "suppress_below": 10}
    assert examined(file, **settings).withheld.empty
    with pytest.raises(InputError, match="name the column that counts them as people"):
        examined(file, **settings | {"exposure": None})


def test_labels_and_periods_are_compared_across_groups(file):
    rows = [("Oak", "F", "2019-20", 1), ("oak", "M", "2019/20", 2), ("Elm", "M", "2018-19", 3)]
    save(file, "school sex year score", rows)
    assert read(file, by=["sex"])[0]["school"] == ["Oak", "Oak", "Elm"]
    assert read(file, period="year")[0]["year"] == ["2019-20", "2019-20", "2018-19"]


@pytest.mark.parametrize(
    "values, days",
    [
        (["12 days", "1 day", "", "0:00:00"], [12, 1, None, 0]),
        (["1 days 06:00:00", "NaT", "P2DT12H0M0S"], [1.25, None, 2.5]),
        (["2 weeks", "36 h", "1,5 Tage", "3d"], [14, 1.5, 1.5, 3]),
        (["2 weeks", "3 weeks"], [2, 3]),
    ],
)
def test_a_duration_with_its_unit(file, values, days):
    save(file, "school died days", [("a", 1, value) for value in values], ";")
    assert read(file, **FOLLOWED)[0]["days"] == days


@pytest.mark.parametrize(
    "values, query, message",
    [
        (["45%", "50%"], None, "must be a count"),
        (["45 percent", "50 percent"], None, "must be a count"),
        (["45%", "50%"], "SELECT hospital, deaths, cases FROM records", "must be a count"),
        (["45 cases", "50"], None, "unit that other numbers lack"),
        (["1 million", "2 million"], None, "is not a number"),
    ],
)
def test_a_count_in_another_unit_is_refused(file, values, query, message):
    save(file, "hospital deaths cases", [("a", value, 200) for value in values])
    with pytest.raises(InputError, match=message):
        read(file, **TRIALS, query=query)


def test_a_count_has_no_decimals(file):
    save(file, "hospital deaths cases", [("a", 9, "1.464"), ("b", 8, 900)], ";")
    assert read(file, **TRIALS)[0]["cases"] == [1464, 900]


def test_a_query_may_work_out_the_count(file):
    save(file, "hospital deaths cases", [("a", "45%", 200)])
    query = "SELECT hospital, cases, round(deaths / 100 * cases) AS deaths FROM records"
    assert read(file, **TRIALS, query=query)[0]["deaths"] == [90]


def test_a_percent_sign_in_one_file_only(tmp_path):
    save(tmp_path / "y1.csv", "school score", [("a", "45%")])
    save(tmp_path / "y2.csv", "school score", [("a", 0.45)])
    with pytest.raises(InputError, match="another scale"):
        read(tmp_path / "y*.csv")


def test_covariates_with_units_and_dates_as_digits(file):
    rows = [("a", j, f"{j} kg", f"{j % 2} mg", 20230101 + j) for j in range(30)]
    table = read(save(file, "school score x dose day", rows), covariates=["x", "dose", "day"])[0]
    assert [table[name][3] for name in ("x", "dose", "day")] == [3, "1 mg", datetime(2023, 1, 4)]


STAYS = [(date(2023, 1, 31), date(2023, 2, 1)), (date(2022, 12, 30), date(2023, 1, 29))]
STAYS += [(date(2023, 2, 27), date(2023, 3, 2))]


@pytest.mark.parametrize(
    "form, sum_, values",
    [
        ("%d%m%Y", "went::DOUBLE - came", [1, 30, 3]),
        ("%Y%m%d", "least(went, 20230301) - came + 1", [2, 31, 3]),
        ("%Y%m%d", "came + 2", [20230202, 20230101, 20230301]),
        ("%Y%m%d", "(20240130 - came) // 10000", [0, 1, 0]),
        ("%Y%m%d", "went // 10000 - came // 10000", [0, 1, 0]),
        ("%Y%m", "went - came", None),
    ],
)
def test_sums_on_dates_written_as_digits(tmp_path, form, sum_, values):
    text = "came,went\n" + "".join(f"{came:{form}},{went:{form}}\n" for came, went in STAYS)
    table, notes = queried(tmp_path, f"SELECT 'a' AS school, {sum_} AS score FROM t", {"t": text})
    assert table["score"] == values if values else "dates written as digits" in notes


LISTS = [["a"], ["b"], ["c"], ["a", "b"], ["a", "c"], ["b", "c"], []]


@pytest.mark.parametrize(
    "spell", [" | ".join, ", ".join, str, lambda items: "{" + ",".join(items) + "}"]
)
def test_lists_saved_as_text(file, spell):
    save(file, "drugs score", [(spell(items), j) for j, items in enumerate(LISTS)])
    assert [items or [] for items in read(file, treatment=["drugs"])[0]["drugs"]] == LISTS


def test_categories_with_commas_are_no_lists(file):
    labels = ["White, Hispanic", "White, other", "Black, Hispanic", "Black, other"]
    save(file, "race score", [(label, 1) for label in labels])
    assert read(file, treatment=["race"])[0]["race"] == labels


@pytest.mark.parametrize(
    "query",
    [
        "WITH x(school, score) AS (SELECT * FROM records) SELECT * FROM x",
        "FROM (FROM records) x(school, score)",
        "SELECT 'a' AS school, 1 AS score WHERE false UNION ALL SELECT * FROM records",
        "WITH x(school, score) AS (SELECT * FROM records, (SELECT 1)) FROM x",
    ],
)
def test_a_column_renamed_by_its_place_keeps_its_decimal_mark(file, query):
    save(file, "schule punkte", [("007", "1.005"), ("8", "900")], ";")
    table = read(file, {"decimal": ","}, query=query)[0]
    assert table == {"score": [1005, 900], "school": ["007", "8"]}


def test_a_union_that_crosses_its_columns(tmp_path):
    files = {"t": "school,prior,score\na,1,2\n", "u": "school,score,prior\nb,4,3\n"}
    assert "BY NAME" in queried(tmp_path, "FROM t UNION ALL FROM u", files)[1]


def test_zeros_that_excel_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in [("school", "score"), (412, 1), (413, 2)]:
        book.active.append(row)
    book.active["A2"].number_format, book.active["A3"].number_format = "00000", r"00\-000"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx")[0] == {"score": [1, 2], "school": ["00412", "00-413"]}


def test_what_typed_columns_must_not_lose(tmp_path):
    columns = {"school": list("abc"), "score": pa.array([-99.9, 0.1, 2], pa.float32())}
    columns |= {"claim": [2**60, 2**60 + 1, 5], "left": [date(9999, 12, 31), *STAYS[0]]}
    pq.write_table(pa.table(columns | {"id": [2.0**60, 1, 2]}), path := tmp_path / "a.parquet")
    checks = [{"expectation": "expect_column_values_to_be_unique", "column": "claim"}]
    table = read(path, covariates=["left"], missing_values=[-99.9, "9999-12-31"], checks=checks)[0]
    assert (table["score"][0], table["left"][0], table["claim"][1]) == (None, None, str(2**60 + 1))
    assert read(path, query="FROM records WHERE score = 0.1")[0]["school"] == ["b"]
    with pytest.raises(InputError, match="loses its last digits"):
        read(path, cluster="id")


@pytest.mark.parametrize(
    "south, query, schools",
    [
        ({21: "Elm", 22: "Fir"}, None, ["Elm (11)", "Oak", "Elm (21)", "Fir"]),
        ({21: "Elm", 22: "Fir"}, "FROM t UNION ALL FROM u", ["Elm (11)", "Oak", "Elm (21)", "Fir"]),
        ({12: "Elm", 11: "Oak"}, None, ["Elm", "Oak", "Elm", "Oak"]),
        ({11: "Elm Park", 12: "Oak"}, None, ["Elm", "Oak", "Elm Park", "Oak"]),
    ],
)
def test_value_labels_across_files(tmp_path, south, query, schools):
    for name, labels in {"t": {11: "Elm", 12: "Oak"}, "u": south}.items():
        frame = pd.DataFrame({"school": list(labels), "score": [1, 2]})
        pyreadstat.write_sav(
            frame, tmp_path / f"{name}.sav", variable_value_labels={"school": labels}
        )
    paths = {"t": "t.sav", "u": "u.sav"} if query else {"t": "?.sav"}
    sources = {name: Source(path=path, folder=tmp_path) for name, path in paths.items()}
    table, ledger = read(tmp_path, sources=sources, query=query)
    assert table["school"] == schools
    assert ("same value label" in warnings_of(ledger)) == ("Elm Park" in schools)


SHORT = "school,prior,score,note\na,1,2.5,moved\nb,3,4.5\nc,5\nd,7,8.5\n"


def test_rows_that_leave_out_their_empty_last_fields(file):
    file.write_text(SHORT)
    table, ledger = read(file)
    assert table["score"] == [2.5, 4.5, None, 8.5]
    assert "3 rows have fewer fields" in ledger.cautions[0]


@pytest.mark.parametrize(
    "text",
    [SHORT[:-3], SHORT.replace("3,4.5", "4.5,moved"), SHORT.replace("b,3,", "3,"), SHORT[:46]],
)
def test_a_row_that_has_lost_a_field_is_refused(file, text):
    file.write_text(text)
    with pytest.raises(InputError, match="fields, where the header has 4"):
        read(file)


def test_the_example_has_bookkeeping_only():
    example = Path(__file__).parents[2] / "examples" / "district" / "study.toml"
    ledger = build_table(load_study(example))[1]
    assert ledger.cautions and not warnings_of(ledger)


YEARS = "id,year,school,score\n1,1,a,1\n1,2,a,2\n2,1,b,3\n2,2,b,4\n"
LAGGED = "SELECT a.* FROM t a JOIN t b ON a.id = b.id AND b.year = a.year - 1"


@pytest.mark.parametrize(
    "query, more, told",
    [
        ("SELECT t.* FROM u JOIN t ON id = pid WHERE year = 2", "9,1,a,0\n", ""),
        ("SELECT t.* FROM u LEFT JOIN t ON id = pid AND year = 2", "9,2,a,0\n", "1 rows of t have"),
        ("FROM t WHERE id NOT IN (SELECT pid FROM u WHERE pid = 1)", "", ""),
        (LAGGED, "", ""),
        (LAGGED, "9,2,a,0\n", "1 rows of t (as a) have no"),
    ],
)
def test_rows_that_a_query_leaves_out_on_purpose(tmp_path, query, more, told):
    sources = {name: Source(path=f"{name}.csv", folder=tmp_path) for name in "tu"}
    (tmp_path / "t.csv").write_text(YEARS + more)
    (tmp_path / "u.csv").write_text("pid\n1\n2\n")
    warnings = warnings_of(read(tmp_path, sources=sources, query=query)[1])
    assert warnings.startswith(told) if told else not warnings


def test_counts_with_thousands_as_text_beside_a_workbooks_numbers(tmp_path):
    rows = {"school": list("abab"), "score": [3, 4, 5, 6], "cases": [900, "1,578", 750, "2,040"]}
    pd.DataFrame(rows).to_excel(path := tmp_path / "a.xlsx", index=False)
    assert read(path, trials="cases")[0]["cases"] == [900, 1578, 750, 2040]
