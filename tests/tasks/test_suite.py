"""Validation on the real Great Expectations."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from records import pupils, study_of

from manyarms.estimation import InputError
from manyarms.estimation.screening.frames import frame_records
from manyarms.estimation.screening.rules import check_directly, standard_rules
from manyarms.sql.database import Database
from manyarms.tasks.validate.suite import Suite

FRAME = pupils(100, 4).assign(id=[str(n) for n in (0, *range(99))])
FRAME.loc[:19, "score"] = np.nan
BETWEEN = {"expectation": "expect_column_values_to_be_between", "column": "prior"}


def checked(frame, study, check=None):
    with Database() as database:
        records = frame_records(database, frame, study)
        records = replace(records, table=database.table("session/select", table=records.table))
        rules = standard_rules(records, study, {"no outcome": 20})
        return (check or Suite(study.checks))(records, rules)


def results(**settings):
    study = study_of(Path("a.csv"), **settings)
    return checked(FRAME, study), checked(FRAME, study, check_directly)


@pytest.mark.parametrize("limit, passes", [(0.19, False), (0.2, True), (0, False), (1, True)])
def test_both_checkers_count_the_rows_that_were_planted(limit, passes):
    for found in results(max_set_aside=limit, key=["id"]):
        assert [(each.column, each.passed, each.rows) for each in found] == [
            ("", passes, 0 if passes else 20),
            ("id", False, 2),
            ("score", False, 20),
            ("school", True, 0),
        ]


def test_a_column_that_only_a_condition_names_is_read():
    check = BETWEEN | {"max_value": -9, "row_condition": 'col("id") == "0"'}
    assert results(checks=[check | {"condition_parser": "great_expectations"}])[0][-1].rows == 2


def test_a_users_check_counts_its_rows():
    check = results(checks=[BETWEEN | {"max_value": 0, "severity": "warning"}])[0][-1]
    assert (check.passed, check.severity) == (False, "warning")
    assert check.rows == (FRAME["prior"] > 0).sum()


def test_the_same_check_twice_is_reported_twice():
    twice = [BETWEEN | {"max_value": 0, "severity": level} for level in ("warning", "error")]
    assert [each.severity for each in results(checks=twice)[0][-2:]] == ["warning", "error"]


@pytest.mark.parametrize(
    "check, message",
    [
        ({"expectation": "expect_column_values_to_be_betwen"}, "Did you mean"),
        (BETWEEN | {"max_valu": 1}, 'Did you mean "max_value"'),
        (BETWEEN, "not valid"),
        (BETWEEN | {"column": "school", "max_value": 1}, "could not run"),
    ],
)
def test_a_check_that_cannot_run_is_not_mistaken_for_bad_data(check, message):
    with pytest.raises(InputError, match=message):
        results(checks=[check])


TYPED = FRAME.assign(
    code=["101", "09", "9999", "9999"] * 25,
    day=pd.Timestamp("2023-12-01 12:00") + pd.to_timedelta(np.arange(100), "D"),
    year=2024.0,
)


def own(expectation, **arguments):
    check = {"expectation": f"expect_column_{expectation}"} | arguments
    study = study_of(Path("a.csv"), checks=[check])
    return checked(TYPED, study)[-1]


@pytest.mark.parametrize(
    "expectation, arguments, rows",
    [
        ("values_to_not_be_in_set", {"column": "code", "value_set": [9999]}, 50),
        ("values_to_not_be_in_set", {"column": "code", "value_set": [9]}, 25),
        ("values_to_be_between", {"column": "code", "min_value": 10, "max_value": 999}, 75),
        ("values_to_not_be_in_set", {"column": "year", "value_set": ["2024"]}, 100),
        ("values_to_not_match_regex", {"column": "year", "regex": "^\\d{4}$"}, 100),
        ("values_to_be_between", {"column": "day", "max_value": date(2023, 12, 31)}, 69),
        ("values_to_be_between", {"column": "day", "min_value": "2023-12-11"}, 10),
    ],
)
def test_a_check_sees_its_column_as_the_fit_does(expectation, arguments, rows):
    result = own(expectation, **arguments)
    assert (result.passed, result.rows) == (False, rows)


@pytest.mark.parametrize(
    "expectation, arguments",
    [
        ("values_to_not_be_in_set", {"column": "year", "value_set": ["unknown"]}),
        ("values_to_not_be_in_set", {"column": "day", "value_set": [9999]}),
        ("values_to_not_match_regex", {"column": "prior", "regex": "x"}),
        ("pair_values_to_be_equal", {"column_A": "code", "column_B": "year"}),
    ],
)
def test_a_check_that_cannot_apply_is_an_error(expectation, arguments):
    with pytest.raises(InputError, match="could not run"):
        own(expectation, **arguments)


def test_a_failed_check_says_what_was_expected():
    told = str(own("values_to_be_between", column="year", min_value=2000, max_value=2023))
    assert "in 100 rows. Expected: min_value = 2000, max_value = 2023." in told


def test_a_check_on_no_rows_is_no_pass():
    condition = {"row_condition": "code == 9999", "condition_parser": "pandas"}
    assert not own("values_to_be_between", column="year", max_value=0, **condition).passed
