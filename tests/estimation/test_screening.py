"""What is checked once, on the whole frame: labels, the rows set aside, and roles."""

import numpy as np
import pandas as pd
import pytest
from in_blocks import InBlocks

from manyarms.estimation import estimate
from manyarms.estimation.data import roles
from manyarms.estimation.data.components import encode_components
from manyarms.estimation.data.screening import screen
from manyarms.estimation.options import Options

RNG, N = np.random.default_rng(0), 1200
ROW = np.arange(N)
FRAME = pd.DataFrame(
    {
        "school": [f"S{j % 12}" for j in ROW],
        "y": RNG.normal(size=N),
        "died": 1.0 * (RNG.random(N) < 0.3),
        "days": RNG.integers(1, 60, N).astype(float),
        "deaths": RNG.binomial(100, 0.05, N).astype(float),
        "cases": 100.0,
    }
)
ROLES = {
    "treatment": {"treatment": "x"},
    "component": {"treatment": ["x"]},
    **{role: {role: "x"} for role in ("parent", "period", "cluster")},
    **{role: {role: ["x"]} for role in ("by", "covariates", "level_covariates")},
}
TRIALS = {"outcome": "deaths", "trials": "cases"}
FOLLOWED = {"outcome": "died", "duration": "days", "horizon": 30}


def told(frame, by=(), censored=False, **options):
    options = Options(**{"outcome": "y", "treatment": "school"} | options)
    found = screen(frame, options, by, censored=censored)
    assert screen(InBlocks(frame, len(frame) // 5 + 1), options, by, censored=censored) == found
    return found


def codes(frame, **options):
    return [caution.code for caution in told(frame, **options)]


def labelled(*labels):
    return FRAME.assign(x=np.array(labels, object)[ROW % 12 % len(labels)])


@pytest.mark.parametrize("role", ROLES)
def test_every_role_has_the_same_check(role):
    assert codes(labelled("North", "South", "East"), **ROLES[role]) == []
    assert codes(labelled("North", "NORTH", "East"), **ROLES[role]) == ["alike labels"]
    unknown = codes(labelled("North", "South", "Unknown"), **ROLES[role])
    assert unknown == ["missing label"] * ("covariates" not in role)


@pytest.mark.parametrize(
    "one, other, alike",
    [
        *(
            ("Oak", other, True)
            for other in ("Oak*", "Oak †", "Oak²", "Oak [1]", "Oak (a)", "O ak")
        ),
        *(("St. Anne's", "St Annes", True), ("Zürich", "Zurich", True), ("00412", "412", True)),
        *(("A", "A*", False), ("A", "A-", False), ("1.1", "11", False), ("Oak 1", "Oak 2", False)),
        ("Oak (1)", "Oak (3)", False),
    ],
)
def test_labels_that_a_person_would_take_for_one(one, other, alike):
    assert codes(labelled(one, other), treatment="x") == ["alike labels"] * alike


def test_items_are_checked_and_people_are_not_quoted():
    lists = FRAME.assign(x=[["alfa"], ["Alfa", "brix"]] * (N // 2))
    assert codes(lists, treatment=["x"]) == ["alike labels"]
    (caution,) = told(labelled("Ann Lee", "ann lee"), cluster="x")
    assert "Lee" not in caution


@pytest.mark.parametrize(
    "labels, suspect",
    [((1, 2, 3, 999), True), ((1, 2, 3, -9), True), ((97, 98, 99), False), ((-1, 0, 1, 2), False)],
)
def test_a_number_is_a_missing_code_only_where_it_stands_apart(labels, suspect):
    assert codes(labelled(*labels), parent="x") == ["missing label"] * suspect


def test_periods_are_made_one_and_labels_are_checked_across_them():
    year = np.array(["2018-19", "2019-20", "2019/20", "9999"])[ROW // 300]
    frame = FRAME.assign(year=year, school=FRAME["school"].mask(ROW < 300, FRAME["school"] + "*"))
    result = estimate(frame, outcome="y", treatment="school", period="year")
    sizes = result.table.groupby("period")["n"].sum().to_dict()
    assert (sizes, result.set_aside) == ({"2018-19": 300, "2019-20": 600}, {"no period": 300})
    assert sum("footnote" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    "column, lost, options, code",
    [
        ("days", "died == 0", FOLLOWED, "badly biased"),
        ("days", "died == 1 and index < 100", FOLLOWED, "biased"),
        ("days", "index < 300", FOLLOWED, None),
        ("school", "y < 0", {}, "badly biased"),
        ("days", "y > 2", {"sample_weight": "days"}, "biased"),
        ("days", "died == 0", {"outcome": "died", "exposure": "days"}, "badly biased"),
        ("school", "deaths > 7", TRIALS, "biased"),
        ("deaths", "deaths < 5", TRIALS, "badly biased"),
        ("deaths", "0 < deaths < 3", TRIALS, "biased"),
        ("deaths", "index < 300", TRIALS, None),
        ("y", "y > 1", {"censored": True}, "biased"),
    ],
)
def test_rows_set_aside_that_differ_from_the_rest(column, lost, options, code):
    frame = FRAME.assign(**{column: FRAME[column].mask(FRAME.eval(lost))})
    assert [(x.code, x.about) for x in told(frame, **options)] == [(code, column)] * bool(code)


def test_a_stray_value_among_zeros_and_ones():
    assert codes(FRAME.assign(y=FRAME["died"].mask(ROW == 0, 2))) == ["nearly binary"]
    assert codes(FRAME.assign(y=np.random.default_rng(0).poisson(0.1, N))) == []


def test_counts_given_as_weights():
    collapsed = FRAME.groupby(["school", "died"]).size().reset_index(name="w")
    assert codes(collapsed, outcome="died", sample_weight="w") == ["counts as weights"]
    assert codes(FRAME, outcome="died", sample_weight="days") == []
    named = FRAME.rename(columns={"days": "n_pupils"})
    assert codes(named, outcome="died", sample_weight="n_pupils") == ["counts as weights"]


def test_a_long_collapsed_table_is_judged_by_some_of_its_kinds_of_people(monkeypatch):
    held, tally = [], roles.tally
    monkeypatch.setattr(roles, "MOST_CELLS", 100)
    monkeypatch.setattr(roles, "tally", lambda *x: held.append(len(x[0])) or tally(*x))
    people = FRAME.sample(30 * N, replace=True, random_state=0)
    people["died"] = np.random.default_rng(0).integers(2, size=len(people))
    collapsed = people.groupby(["school", "days", "died"]).size().reset_index(name="w")
    options = {"outcome": "died", "sample_weight": "w", "covariates": ["days"]}
    assert codes(collapsed, **options) == ["counts as weights"]
    assert codes(FRAME.assign(w=1 + ROW % 3), **options) == []
    assert len(collapsed) > 1000 and 0 < max(held) < 200


def test_a_percentage_by_its_name():
    frame = FRAME.assign(pct_died=FRAME["deaths"])
    assert codes(frame, outcome="pct_died", trials="cases") == ["share as count"]


def test_class_numbers_that_each_school_reuses():
    room, luck = ROW // 12 % 20, np.random.default_rng(1).normal(size=240)
    reused = FRAME.assign(room=room, month=room, y=FRAME["y"] + luck[ROW % 240])
    assert codes(reused, cluster="room") == ["reused labels"]
    assert codes(reused, treatment="room", covariates=["school"]) == ["reused labels"]
    assert codes(reused, cluster=["school", "room"]) == codes(reused, cluster="month") == []
    assert codes(reused.assign(y=FRAME["y"] + luck[room]), cluster="room") == []


def test_lists_that_were_not_split():
    frame = labelled("a", "b", "c", "a+b", "a+c", "b+c")
    assert codes(frame, treatment=["x"]) == ["lists as text"]
    assert codes(frame, treatment=["x"], reference={"x": "a"}) == []
    assert codes(labelled("a", "b", "a+b", "placebo"), treatment=["x"]) == []


def test_a_component_is_withheld_by_its_trials_and_not_its_rows():
    frame = pd.DataFrame({"a": [1, 1, 0, 0], "b": [1, 0, 0, 0]})
    options, people = Options(outcome="y", treatment=["a", "b"]), np.array([5.0, 50, 50, 50])
    assert encode_components([frame["a"], frame["b"]], 4, options, 20, people)[0].notes == [
        "",
        "withheld",
    ]
