"""A slip in the records is mended and counted, or stops the run; sound records pass."""

import numpy as np
import pandas as pd
import pytest
from parts import screened
from records import stops

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data.components import encode_components
from manyarms.estimation.families.amounts import Amounts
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
        "id": ROW,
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


def told(frame, **options):
    found = screened(frame, **{"outcome": "y", "treatment": "school"} | options).findings
    return [caution for caution in found if not caution.is_bookkeeping]


def fit(frame, **options):
    return estimate(frame, **{"outcome": "y", "treatment": "school"} | options)


def codes(frame, **options):
    return [caution.code for caution in told(frame, **options)]


def labelled(*labels):
    return FRAME.assign(x=np.array(labels, object)[ROW % 12 % len(labels)])


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("slip", ["NORTH", "North.", "Ｎｏｒｔｈ", " North\u00a0"])
def test_every_role_has_its_spellings_mended(role, slip):
    clean = FRAME.assign(
        x=np.array(["North", "South", "East", "West"])[ROW // 300 if role == "cluster" else ROW % 4]
    )
    slipped = clean.assign(x=clean["x"].mask((clean["x"] == "North") & (ROW % 5 == 0), slip))
    options = ROLES[role] | {"outcome_model": "linear", "folds": 2, "accept": ["period_order"]}
    right, mended = fit(clean, **options), fit(slipped, **options)
    pd.testing.assert_frame_equal(mended.table, right.table)
    assert "In 60 rows they were given the commonest spelling" in " ".join(mended.warnings)


def test_codes_whose_case_matters_stay_apart():
    assert len(fit(labelled("aB3xQ9", "Ab3Xq9", "zT7mK2"), treatment="x").table) == 3


def test_unknown_is_no_level():
    result = fit(labelled("North", "South", "Unknown"), treatment="x")
    assert (len(result.table), result.set_aside) == (2, {"no treatment": 400})


def test_a_total_is_set_aside_at_any_size():
    counts = FRAME.groupby(["school", "days"], as_index=False)[["deaths", "cases"]].sum()
    totals = counts.groupby("days", as_index=False)[["deaths", "cases"]].sum()
    result = fit(pd.concat([counts, totals.assign(school="England")]), **TRIALS)
    pd.testing.assert_frame_equal(result.table, fit(counts, **TRIALS).table)
    assert result.set_aside == {"a total of other rows": len(totals)}


def test_all_stops_are_told_at_once_and_the_last_line_lets_the_run_go_on():
    frame = labelled("Zürich", "Zurich", "Bern").assign(y=FRAME["y"].mask(ROW < 9, -999))
    frame = pd.concat([frame] * 2)
    names = stops(lambda: fit(frame, treatment="x"))
    assert names == ["alike_labels", "missing_codes", "repeated_rows"]
    assert stops(lambda: fit(frame, treatment="x", accept=names[:1])) == names
    result = fit(frame, treatment="x", accept=names)
    assert sum(warning.startswith("Accepted as") for warning in result.warnings) == 3
    with pytest.raises(InputError, match='Did you mean "repeated_rows"'):
        fit(frame, accept=["repeated_row"])


def test_the_advice_for_an_event_of_one_and_two_loses_no_death():
    with pytest.raises(InputError, match="died - 1; if 1 is, 2 - died") as caught:
        fit(FRAME.assign(died=FRAME["died"] + 1), outcome="died")
    assert "missing_values" not in str(caught.value)


@pytest.mark.parametrize(
    "one, other, alike",
    [
        *(("Oak", other, True) for other in ("Oak*", "Oak †", "Oak²", "Oak [1]", "Oak (a)")),
        *(("St. Anne's", "St Annes", True), ("Zürich", "Zurich", True), ("00412", "412", True)),
        *(("A", "A*", False), ("A", "A-", False), ("1.1", "11", False), ("Oak 1", "Oak 2", False)),
        ("Oak (1)", "Oak (3)", False),
    ],
)
def test_labels_that_a_person_would_take_for_one(one, other, alike):
    assert codes(labelled(one, other), treatment="x") == ["alike_labels"] * alike


def test_items_are_mended_too():
    lists = FRAME.assign(x=[["alfa"], ["Alfa", "brix"], ["alfa", "brix"], []] * (N // 4))
    assert fit(lists, treatment=["x"]).table["n"].tolist() == [900, 600]


def test_an_example_from_the_records_is_only_in_the_errors_values():
    with pytest.raises(InputError, match="Ann Lée") as caught:
        fit(labelled("Ann Lee", "Ann Lée", "Bo", "Cy"), cluster="x")
    assert "Ann" not in caught.value.message.shared(["x"])


@pytest.mark.parametrize(
    "labels, suspect",
    [((1, 2, 3, 999), True), ((1, 2, 3, -9), True), ((97, 98, 99), False), ((-1, 0, 1, 2), False)],
)
def test_a_number_is_a_missing_code_only_where_it_stands_apart(labels, suspect):
    assert codes(labelled(*labels), parent="x") == ["missing_codes"] * suspect


def test_periods_are_made_one_and_labels_are_checked_across_them():
    year = np.array(["2018-19", "2019-20", "2019/20", "9999"])[ROW // 300]
    frame = FRAME.assign(year=year, school=FRAME["school"].mask(ROW < 300, FRAME["school"] + "*"))
    result = fit(frame, period="year", accept=["alike_labels"])
    sizes = result.table.groupby("period")["n"].sum().to_dict()
    assert (sizes, result.set_aside) == ({"2018-19": 300, "2019-20": 600}, {"no period": 300})
    assert sum("footnote" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    "column, lost, options, code",
    [
        ("days", "died == 0", FOLLOWED, "biased_losses"),
        ("days", "died == 1 and index < 100", FOLLOWED, "biased_losses"),
        ("days", "index < 300", FOLLOWED, None),
        ("school", "y < 0", {}, "biased_losses"),
        ("days", "y > 2", {"sample_weight": "days"}, "biased_losses"),
        ("days", "died == 0", {"outcome": "died", "exposure": "days"}, "biased_losses"),
        ("deaths", "deaths < 5", TRIALS, "withheld_counts"),
        ("deaths", "0 < deaths < 3", TRIALS, "withheld_counts"),
        ("deaths", "index < 300", TRIALS, None),
    ],
)
def test_rows_set_aside_that_differ_from_the_rest(column, lost, options, code):
    frame = FRAME.assign(**{column: FRAME[column].mask(FRAME.eval(lost))})
    found = told(frame, **options, max_set_aside=0.9)
    assert [(x.code, x.about) for x in found] == [(code, column)] * bool(code)


def test_a_stray_value_among_zeros_and_ones():
    assert codes(FRAME.assign(y=FRAME["died"].mask(ROW == 0, 2))) == ["stray_outcomes"]
    assert codes(FRAME.assign(y=np.random.default_rng(0).poisson(0.1, N))) == []


def test_counts_given_as_weights():
    collapsed = FRAME.groupby(["school", "died"]).size().reset_index(name="w")
    assert codes(collapsed, outcome="died", sample_weight="w") == ["counts_as_weights"]
    assert codes(FRAME, outcome="died", sample_weight="days") == []
    named = FRAME.rename(columns={"days": "n_pupils"})
    assert codes(named, outcome="died", sample_weight="n_pupils") == ["counts_as_weights"]


def test_a_percentage_by_its_name():
    frame = FRAME.assign(pct_died=FRAME["deaths"])
    assert codes(frame, outcome="pct_died", trials="cases") == ["share_as_count"]


def test_class_numbers_that_each_school_reuses():
    room, luck = ROW // 12 % 20, np.random.default_rng(1).normal(size=240)
    reused = FRAME.assign(room=room, month=room, y=FRAME["y"] + luck[ROW % 240])
    assert codes(reused, cluster="room") == ["reused_labels"]
    assert codes(reused, treatment="room", covariates=["school"]) == ["reused_labels"]
    assert codes(reused, cluster=["school", "room"]) == codes(reused, cluster="month") == []
    assert codes(reused.assign(y=FRAME["y"] + luck[room]), cluster="room") == []


def test_lists_that_were_not_split():
    frame = labelled("a", "b", "c", "a+b", "a+c", "b+c")
    assert codes(frame, treatment=["x"]) == ["lists_as_text"]
    assert codes(frame, treatment=["x"], reference={"x": "a"}) == []
    assert codes(labelled("a", "b", "a+b", "placebo"), treatment=["x"]) == []


def test_a_component_is_withheld_by_its_trials_and_not_its_rows():
    frame = pd.DataFrame({"a": [1, 1, 0, 0], "b": [1, 0, 0, 0]})
    options, people = Options(outcome="y", treatment=["a", "b"]), np.array([5.0, 50, 50, 50])
    assert encode_components([frame["a"], frame["b"]], 4, options, 20, people)[0].notes == [
        "",
        "withheld",
    ]


def test_a_long_tail_is_judged_as_on_all_the_sorted_values():
    rng, verdicts = np.random.default_rng(0), []
    for spread in np.linspace(0.6, 1, 20):
        y = rng.lognormal(0, spread, rng.integers(200, 2000))
        y[:2] = 1e12, 2e12
        capped = np.sort(np.minimum(y, np.sort(y)[-2 - len(y) // 100]))
        verdicts.append(capped[-len(y) // 10 :].sum() > 0.3 * capped.sum())
        frame = pd.DataFrame(
            {"y": np.append(y, [np.nan] * 100), "level": "a", "id": range(len(y) + 100)}
        )
        (family,) = screened(frame, outcome="y", treatment="level").families
        assert isinstance(family, Amounts) == verdicts[-1]
    assert 5 < sum(verdicts) < 15
