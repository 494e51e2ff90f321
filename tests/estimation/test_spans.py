"""Periods are spans of time: their order, gaps, spellings and overlap."""

import pandas as pd
import pytest

from manyarms.estimation import InputError
from manyarms.estimation.data.periods import encode_periods, respellings


def encoded(text):
    labels = text.split("; ")
    found = [encode_periods(pd.Series(each, name="when")) for each in (labels, labels[::-1])]
    assert found[0].labels == found[1].labels
    return labels, found[1]


@pytest.mark.parametrize(
    "text",
    [
        *("Q3 23/24; Q4 23/24; Q2 24/25", "Q3 FY23; Q4 FY23; Q2 FY24", "3Q23; 4Q23; 2Q24"),
        *("23Q3; 23Q4; 24Q2", "2023-24 Q3; 2023-24 Q4; 2024-25 Q2", "Q3'23; Q4'23; Q2'24"),
        *("FY2023Q3; FY2023Q4; FY2024Q2", "Q3-99; Q4-99; Q2-00", "T3 2023; T4 2023; T2 2024"),
        "3rd quarter 2023; Fourth Quarter, 2023; 2. Quartal 2024",
        "Jul-Sep 2023; Oct-Dec 2023; Apr-Jun 2024",
        *("11/23; 12/23; 02/24", "23-11; 23-12; 24-02", "11/09; 12/09; 02/10"),
        *("2023 Nov; 2023 Dec; 2024 Feb", "Nov-23; Dec-23; Feb-24", "2023M11; 2023M12; 2024M02"),
        *("202311; 202312; 202402", "2010-11; 2010-12; 2011-02", "11.2023; 12.2023; 2.2024"),
        *("Okt 2023; November 2023; Jänner 2024", "déc. 2023; janv. 2024; mars 2024"),
        *("H2 23; H1 24; H1 25", "2023-2; 2024-1; 2025-1", "Term 2 2023; Term 3 2023; Term 2 2024"),
        *("2020-W52; 2020-W53; 2021-W02", "Week 51 2023; Week 52 2023; Week 2 2024"),
        "Autumn 2023/24; Spring 2023/24; Spring 2024/25",
        "Fall 22; Spring 23; Spring 24",
        *("201819; 201920; 202122", "2009-10; 2010-11; 2012-13", "2018 to 2019; SY 19-20; 2021/22"),
        *("2008-2010; 2011-2013; 2017-2019", "2019; 2020*; 2022 (provisional)"),
        "01/11/2023; 01/12/2023; 01/02/2024",
    ],
)
def test_order_and_gaps(text):
    labels, found = encoded(text)
    assert (found.labels, found.time.tolist(), found.warnings) == (labels, [0, 1, 3], [])


def test_a_long_gap_between_years_is_real():
    assert encoded("2010; 2020; 2021")[1].time.tolist() == [0, 10, 11]


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2008-2010; 2009-2011",
            "2008-10; 2009-11; 2010-12",
            "08-10; 09-11",
            "2017 - 19; 2018 - 20",
        ),
        *(
            "2017/18 - 19/20; 2018/19 - 20/21",
            "FY19-FY21; FY20-FY22",
            "2019Q1-2019Q4; 2019Q2-2020Q1",
        ),
        *("Nov-Jan 2023; Dec-Feb 2023", "Jul 2019 to Jun 2022; Jul 2020 to Jun 2023"),
        "07/01/2019-06/30/2022; 07/01/2020-06/30/2023",
        *("12 months to March 2023; 12 months to June 2023", "Q1 2023; 2023; Q4 2023"),
    ],
)
def test_windows_that_overlap(text):
    labels, found = encoded(text)
    assert found.labels == labels and 0 < found.overlap[0, 1] == found.overlap[1, 0] < 1


@pytest.mark.parametrize(
    "text, code",
    [
        ("Fall 2023; Winter 2023; Summer 2024", "period_order"),
        ("P1 24; P3 23", "period_order"),
        ("2023-01; 2023-02; 2023-99", "period_order"),
        ("1900-01-01; 2022-06-30; 2023-06-30", "missing_codes"),
    ],
)
def test_a_doubt_is_told(text, code):
    assert [warning.code for warning in encoded(text)[1].warnings] == [code]


@pytest.mark.parametrize(
    "text, message",
    [("03/04/2023; 04/03/2023", "month first"), ("2023 revised; 2023 provisional", "two ways")],
)
def test_what_cannot_be_settled_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        encoded(text)


@pytest.mark.parametrize(
    "text",
    [
        *("2018-19; 2019-20; 2019/20", "2018-19; 2019-20; 2019–2020", "2022; 2023; 2023*"),
        *("2022; 2023; 2023 [1]", "Q4 2022; Q1 2023; 2023q1", "FY22; FY23; fy 2023"),
        *("Dec 2022; Jan 2023; 2023-01-01", "2023-01-30; 2023-01-31; 31/01/2023"),
    ],
)
def test_two_spellings_of_one_period(text):
    _, kept, other = labels = text.split("; ")
    changes, (note,) = respellings(labels, "when")
    assert changes == respellings(labels[::-1], "when")[0] == {other: kept}
    assert "two ways" in note


@pytest.mark.parametrize("code", ["9999", "0", "-9", "Unknown", "9999-12-31", "999999", "99/99"])
def test_a_code_among_periods_is_none(code):
    assert respellings(["2021", "2022", code], "when")[0] == {code: None}


def test_numbered_waves_are_left_alone():
    assert respellings(["0", "9", "90"], "when") == ({}, [])
