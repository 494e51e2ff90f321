"""A query does what its author meant, or is refused with the column's name."""

from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from records import queried

from manyarms.estimation import InputError

PUPILS = """id,school,score,sex,grade,code,topic,tested,born,enrolled,stage,seen
1,101,1,F,09,007,1.1,9/15/2022,2010-01-31,TRUE,K,2023-12-31 22:00:00-05:00
2,141,2,M,10,7,1.10,12/15/2022,2010-03-01,TRUE,K,2023-12-31 23:30:00-05:00
3,203,3,F,11,12,9.5,3/15/2023,2011-01-01,FALSE,K,2024-01-01 00:30:00-05:00
4,1004,4,M,100,13,10.2,3/16/2023,2012-01-01,TRUE,1,2024-01-01 09:00:00-05:00
"""


def chosen(folder, condition, table=PUPILS, **settings):
    return queried(folder, f"SELECT * FROM t WHERE {condition}", {"t": table}, **settings)[0][
        "score"
    ]


@pytest.mark.parametrize(
    "condition, scores",
    [
        ("school IN ('101', '141')", [1, 2]),
        ("school < 200", [1, 2]),
        ("school || '-' || sex = '203-F'", [3]),
        ("school LIKE '1%' AND school > 140", [2, 4]),
        ("substr(school, 1, 2) = '10'", [1, 4]),
        ("length(school) = 4 OR school[1:2] = '14'", [2, 4]),
        ("lpad(school, 4, '0') = '0101'", [1]),
        ("grade >= 10", [2, 3, 4]),
        ("grade BETWEEN 9 AND 11", [1, 2, 3]),
        ("grade = 9", [1]),
        ("grade + 1 = 10", [1]),
        ("grade = (SELECT max(grade) FROM t)", [4]),
        ("grade > id * 4", [1, 2, 4]),
        ("code <> 7", [1, 3, 4]),
        ("code IN (7, 12)", [2, 3]),
        ("CASE code WHEN 7 THEN true ELSE false END", [2]),
        ("code = '007'", [1]),
        ("topic = '1.10'", [2]),
        ("topic > 5", [3, 4]),
        ("topic = (SELECT max(topic) FROM t)", [4]),
        ("stage = 1", [4]),
        ("tested >= '2023-01-01'", [3, 4]),
        ("tested = (SELECT max(tested) FROM t)", [4]),
        ("tested = '9/15/2022'", [1]),
        ("right(tested, 4) = '2022'", [1, 2]),
        ("strptime(tested, '%m/%d/%Y') < '2023-01-01'", [1, 2]),
        ("born LIKE '2010-%'", [1, 2]),
        ("born - DATE '2010-01-01' = 30", [1]),
        ("born + 1 = DATE '2010-02-01'", [1]),
        ("date_part('day', tested - born) = 4672", [2]),
        ("tested - born > INTERVAL 4600 DAY", [1, 2]),
        ("enrolled = 'TRUE'", [1, 2, 4]),
        ("NOT enrolled", [3]),
        ("enrolled = 0", [3]),
        ("enrolled + id = 3", [2, 3]),
        ("id > (SELECT 4 * avg(enrolled) FROM t)", [4]),
        ("year(seen) = 2023", [1, 2]),
        ("hour(seen) = 9", [4]),
    ],
)
def test_a_condition_picks_the_rows_that_it_means(tmp_path, condition, scores):
    assert chosen(tmp_path, condition) == scores
    key = ["id", "tested", "grade"]  # which are read as labels
    if any(name in condition for name in key):
        assert chosen(tmp_path, condition, key=key) == scores


@pytest.mark.parametrize(
    "condition, column",
    [
        ("sex > 1", "sex"),
        ("sex + 1 = 2", "sex"),
        ("year(school) = 2020", "school"),
        ("score / 3 LIKE '1%'", "score"),
        ("coalesce(code, 0) = 0", "code"),
        ("born > '1/2/2010'", "born"),
        ("CAST(sex AS INTEGER) = 1", "sex"),
    ],
)
def test_a_use_with_no_clear_meaning_names_its_column(tmp_path, condition, column):
    with pytest.raises(InputError, match=f'column "{column}" of t.*types = '):
        chosen(tmp_path, condition)


def test_a_mend_reaches_group_by(tmp_path):
    query = """SELECT left(school, 1) AS school, sum(score) AS score FROM t
        GROUP BY left(t.school, 1), left(school, 1) ORDER BY 1"""
    assert queried(tmp_path, query, {"t": PUPILS})[0] == {"score": [7, 3], "school": ["1", "2"]}


def test_labels_keep_their_spelling_through_a_query(tmp_path):
    query = "SELECT CAST(topic AS VARCHAR) AS school, score, tested FROM t ORDER BY tested DESC"
    table = queried(tmp_path, query, {"t": PUPILS}, by=["tested"])[0]
    assert table["school"] == ["10.2", "9.5", "1.10", "1.1"]
    assert table["tested"] == ["3/16/2023", "3/15/2023", "12/15/2022", "9/15/2022"]


def test_what_a_query_computes_is_not_read_again(tmp_path):
    query = "SELECT school, score - 10 AS score, left(born, 4) AS x, tested - born AS y FROM t"
    table, notes = queried(
        tmp_path, query, {"t": PUPILS}, covariates=["x", "y"], missing_values=[-9]
    )
    assert (table["score"][0], table["x"][0], table["y"][0]) == (-9, "2010", 4610)
    assert "numbers as text" in notes


def test_dates_in_doubt_may_be_labels_but_are_not_sorted(tmp_path):
    table = "school,score,day\na,1,3/4/2024\nb,2,12/1/2024\n"
    assert chosen(tmp_path, "day = '3/4/2024'", table, key=["day"]) == [1]
    with pytest.raises(InputError, match="day or the month first"):
        chosen(tmp_path, "day = (SELECT max(day) FROM t)", table, key=["day"])


def test_types_settle_what_a_query_sees(tmp_path):
    table = "school,score,day,dx,mark\na,1,20240304,250.00,*\nb,2,20231201,401.9,5\n"
    types = {"day": "date", "dx": "text", "mark": "text"}
    condition = "year(day) = 2024 AND dx LIKE '%.00' AND mark = '*'"
    assert chosen(tmp_path, condition, table, t_types=types) == [1]


@pytest.fixture
def labelled(tmp_path):
    frame = pd.DataFrame({"school": list("abc"), "score": [1, 2, 3], "grade": [9, 10, 11]})
    labels = {"grade": {grade: f"Grade {grade}" for grade in (9, 10, 11)}}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels)
    return tmp_path / "t.dta"


@pytest.mark.parametrize(
    "condition, scores",
    [
        ("grade = 'Grade 9'", [1]),
        ("grade = 10", [2]),
        ("grade IN (9, 11)", [1, 3]),
        ("grade > 9", [2, 3]),
        ("grade > 'Grade 9'", [2, 3]),
        ("grade - 1 = 9", [2]),
        ("grade::INTEGER = 9", [1]),
        ("grade LIKE '%0'", [2]),
        ("grade = (SELECT max(grade) FROM t)", [3]),
        ("true QUALIFY row_number() OVER (ORDER BY grade) = 1", [1]),
    ],
)
def test_value_labels_have_their_text_and_their_codes(tmp_path, labelled, condition, scores):
    assert chosen(tmp_path, condition, labelled) == scores


def test_codes_join_to_value_labels(tmp_path, labelled):
    files = {"t": labelled, "u": "grade,bonus\n9,10\n11,20\n"}
    query = "SELECT school, score + bonus AS score FROM t JOIN u USING (grade) ORDER BY 1"
    assert queried(tmp_path, query, files)[0]["score"] == [11, 23]


@pytest.mark.parametrize(
    "left, right, matched",
    [
        (["7", "8"], [Decimal("7.00"), Decimal("9.00")], [1]),
        (["7.0", "8.0"], [8, 9], [2]),
        (["007", "7"], [7, 9], [2]),
        (["NULL", "7"], [None, 7], [2]),
        (["1.1", "1.10"], ["1.10", "x"], [2]),
        (["9007199254740993", "9007199254740992"], [9007199254740993, 1], [1]),
        (["2023-01-13", "2023-01-14"], [datetime(2023, 1, 14), datetime(2023, 1, 15)], [2]),
        (["13/1/2023", "14/1/2023"], [date(2023, 1, 13), date(2023, 1, 15)], [1]),
    ],
)
@pytest.mark.parametrize(
    "join",
    [
        "JOIN u USING (id)",
        "NATURAL JOIN u",
        ", u WHERE t.id = u.id",
        "WHERE id IN (SELECT id FROM u)",
    ],
)
def test_keys_of_unlike_types(tmp_path, left, right, matched, join):
    pq.write_table(pa.table({"id": right}), tmp_path / "u.parquet")
    files = {"t": f"id,school,score\n{left[0]},a,1\n{left[1]},b,2\n", "u": tmp_path / "u.parquet"}
    assert queried(tmp_path, f"SELECT school, score FROM t {join}", files)[0]["score"] == matched


def test_a_join_on_an_expression_keeps_007_from_7(tmp_path):
    files = {"t": "id,school,score\n007,a,1\n7,b,2\n", "u": "pupil\n7\n"}
    assert queried(tmp_path, "FROM t JOIN u ON trim(id) = pupil", files)[0]["score"] == [2]


JOINED = {
    "t": "id,year,school,score\n1,1,a,1\n2,1,a,2\n3,1,b,3\n4,2,b,4\n5,2,b,5\n",
    "u": "pid,year\n1,1\n2,1\n3,2\n9,1\n",
    "v": "school,area\na,x\na,y\nb,x\n",
}


@pytest.mark.parametrize(
    "query, told",
    [
        ("FROM t JOIN u ON id = pid", '2 rows of t have no "id" found in u. They are dropped.'),
        ("FROM t JOIN u ON id = pid", '1 rows of u have no "pid" found in t.'),
        ("FROM t LEFT JOIN u ON id = pid", '2 rows of t have no "id" found in u. They are kept'),
        (
            "FROM t a JOIN u b ON a.id = b.pid AND a.year = b.year",
            '3 rows of t have no "id" and "y',
        ),
        ("FROM t JOIN u ON id + 1 = pid", '3 rows of t have no "id" found'),
        ("FROM t, u WHERE id = pid AND score > 1", '2 rows of t have no "id" found in u.'),
        ("FROM u, v, t WHERE id = pid AND t.school = v.school", "2 rows of t have no"),
        ("WITH p AS (FROM u WHERE year = 1) FROM t JOIN p ON id = pid", "3 rows of t have no"),
        ("WITH p AS (FROM t JOIN u ON id = pid) FROM p", "2 rows of t have no"),
        ("FROM (FROM t SEMI JOIN u ON id = pid)", "2 rows of t have no"),
        ("FROM t ANTI JOIN u ON id = pid", "3 rows of t are dropped"),
        ("FROM t ASOF JOIN u ON id > pid", "1 rows of t have no"),
        ("FROM t WHERE id IN (SELECT pid FROM u)", "2 rows of t are dropped"),
        ("FROM t WHERE EXISTS (FROM u WHERE pid = id)", "2 rows of t are dropped"),
        ("FROM t JOIN v USING (school)", "the join makes 7 of 5: 2 rows more"),
        ("FROM t JOIN v USING (school) JOIN u ON id = pid", "2 rows of t (joined to v) have no"),
        ("FROM t CROSS JOIN u", "pairs every row with every other: 5 of t and 4 of u"),
    ],
)
def test_every_join_says_what_it_drops_or_repeats(tmp_path, query, told):
    query = query.replace("FROM u, v, t", "SELECT t.* FROM u, v, t")
    assert told in queried(tmp_path, query, JOINED)[1]


def test_a_lookup_that_finds_every_row_is_not_remarked_on(tmp_path):
    query = "FROM t JOIN (SELECT DISTINCT school FROM v) USING (school), (SELECT 1 AS one)"
    assert queried(tmp_path, query, JOINED)[1] == ""
