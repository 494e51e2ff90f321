"""Validation on the real Great Expectations."""

from pathlib import Path

import numpy as np
import pytest
from records import pupils, study_of

from manyarms.estimation import InputError
from manyarms.tasks.validate.rules import check_directly
from manyarms.tasks.validate.suite import run_suite

FRAME = pupils(100, 4).assign(id=[str(n) for n in (0, *range(99))])
FRAME.loc[:19, "score"] = np.nan
BETWEEN = {"expectation": "expect_column_values_to_be_between", "column": "prior"}


def results(**settings):
    study = study_of(Path("a.csv"), **settings)
    return run_suite(FRAME, study, study.options), check_directly(FRAME, study, study.options)


@pytest.mark.parametrize("limit, passes", [(0.19, False), (0.2, True), (0, False), (1, True)])
def test_the_suite_and_the_untracked_checks_agree(limit, passes):
    suite, direct = results(max_set_aside=limit, key=["id"])
    assert suite[:2] == direct
    assert [(each.column, each.passed, each.rows) for each in direct] == [
        ("score", passes, 20),
        ("id", False, 2),
    ]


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
