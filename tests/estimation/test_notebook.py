"""What someone in a notebook meets."""

import inspect
import warnings

import pandas as pd
import polars
import pyarrow as pa
import pytest
from crossings_of_options import records
from matplotlib.figure import Figure

from manyarms.estimation import InputError, StudyWarning, estimate
from manyarms.estimation.options import Analysis, Options

FRAME, OPTIONS = records("plain")
OPTIONS |= {"outcome_model": "linear"}


@pytest.mark.parametrize("more", [{}, {"period": "year", "by": "w"}, {"treatment": ["w", "size"]}])
def test_a_result_shows_its_answer_its_largest_effects_and_its_warnings(more):
    frame = FRAME.assign(level=FRAME["level"] + "<b>$", z=FRAME["z"].mask(FRAME.index < 3))
    result = estimate(frame, **OPTIONS | more)
    shown = result.table[result.table["period"] == "1"] if "period" in more else result.table
    above = f"flag {(shown['flag'] == 'above').sum()} above"
    largest = shown["treatment"][shown["effect"].idxmax()]
    assert repr(result) == repr(result.summary()) == str(result.summary())
    assert all(text in repr(result) for text in (above, largest, 'Covariate "z" is missing'))
    assert above in result._repr_html_() and "<b>$" not in result._repr_html_()
    axes = Figure().add_subplot()
    assert result.plot(axes) is axes
    assert sum(len(line.get_xdata()) for line in axes.lines[:-1]) == len(shown)


def test_every_option_is_in_the_signature_and_the_help():
    parameters = inspect.signature(estimate).parameters
    assert set(parameters) == {"frame", *Analysis.model_fields}
    assert (parameters["folds"].default, parameters["folds"].annotation) == (5, int)
    assert Options.model_fields["horizon"].description in estimate.__doc__


@pytest.mark.parametrize("treatment", ["level", ["listed", "kind"]])
def test_arrow_and_polars_tables_give_the_same_table(treatment):
    frame = FRAME.assign(listed=[[f"d{j}", "e"][: j % 3] for j in FRAME["ward"] % 6])
    options = OPTIONS | {"treatment": treatment, "covariates": ["x"]}
    typed = polars.from_pandas(frame).with_columns(polars.col("kind").cast(polars.Categorical))
    for table in (pa.table(frame), typed):
        assert estimate(table, **options).table.equals(estimate(frame, **options).table)
    with pytest.raises(InputError, match="Polars or Arrow table, not LazyFrame"):
        estimate(typed.lazy(), **options)


def test_each_group_is_fitted_alone_and_every_row_is_accounted_for():
    frame = FRAME.assign(half=(FRAME.index % 2).astype(float))
    frame.loc[:2, "half"], frame.loc[3:6, "half"] = 7, None
    result = estimate(frame, **OPTIONS, by=["half"])
    own = result.table[result.table["half"] == "1"].drop(columns="half").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, estimate(frame[frame["half"] == 1], **OPTIONS).table)
    assert result.set_aside == {"no group": 4, "a group that failed": 3}
    assert result.diagnostics["rows"] == 893
    assert result.warnings[0].startswith("Group 7 failed.")
    for name, said in (
        ("level", "cannot be in by"),
        ("n", "as the results do"),
        ("hlaf", "Did you"),
    ):
        with pytest.raises(InputError, match=said):
            estimate(frame.assign(n=1), **OPTIONS, by=name)


def test_what_may_change_a_decision_comes_first_and_is_raised_but_bookkeeping_is_not():
    frame = FRAME.assign(z=FRAME["z"].mask(FRAME.index < 3), same=1)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", StudyWarning)
        result = estimate(frame, **OPTIONS | {"covariates": ["z", "x"]}, cluster=["w", "size"])
        bare = estimate(frame, **OPTIONS | {"covariates": ["same"]})
    assert [x.code for x in result.cautions] == ["few clusters", "missing covariate"]
    assert [x.code for x in bare.cautions] == ["unadjusted", "covariate set aside"]
    assert [str(x.message) for x in raised] == [result.warnings[0], *bare.warnings]
    assert raised[0].filename == __file__


@pytest.mark.parametrize(
    ("exposure", "is_said"), [("days", True), ("e_count", False), ("predicted", False)]
)
def test_an_expected_count_is_an_adjustment(exposure, is_said):
    frame = pd.DataFrame({"level": range(12), "y": range(3, 15), "days": range(900, 912)})
    frame = frame.assign(e_count=frame["days"] / 101, predicted=frame["days"] // 30)
    said = estimate(frame, outcome="y", treatment="level", exposure=exposure).warnings
    assert any("not adjusted" in each for each in said) == is_said
