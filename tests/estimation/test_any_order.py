"""The table depends on the records and the options alone."""

import numpy as np
import pandas as pd
import pytest
from crossings_of_options import FAMILIES, records
from hypothesis import given, settings
from hypothesis import strategies as st
from parts import sample_of, split

from manyarms.estimation import estimate
from manyarms.estimation.data.order import in_order

TREATMENTS = [{}, {"estimand": "indirect"}, {"period": "year"}, {"weighting": "propensity"}]
TREATMENTS += [{"treatment": ["first", "dose"]}, {"treatment": ["listed", "arm"]}]
OTHERS = [{}, {"cluster": "ward"}, {"cluster": "ward", "second_cluster": "month"}]
OTHERS += [{"sample_weight": "w"}, {"reliability": {"x": 0.9, "z": 0.95}}, {"by": "kind"}]


@settings(max_examples=12)
@given(
    st.sampled_from(FAMILIES), st.sampled_from(TREATMENTS), st.sampled_from(OTHERS), st.booleans()
)
def test_no_order_of_rows_or_columns_changes_a_digit(family, treatment, other, coarse):
    frame, options = records(family, n=1500, k=4, coarse=coarse)
    rng = np.random.default_rng(1)
    frame = frame.assign(first=rng.random(1500) < 0.3, dose=rng.integers(3, size=1500))
    frame["arm"] = np.tile(["p", "q", "r"], 500)  # none is the commonest
    frame["listed"] = [
        list(rng.choice(["u", "v", "w"], rng.integers(3), False)) for _ in frame.index
    ]
    frame.loc[::11, "z"] = np.nan
    frame = pd.concat([frame, frame[:300], frame[:90]], ignore_index=True)
    options |= treatment | other | {"folds": 2, "accept": ["repeated_rows", "reused_labels"]}
    turned = {"covariates": options["covariates"][::-1]}
    turned |= {"reliability": {"z": 0.95, "x": 0.9}} if "reliability" in other else {}
    first = estimate(frame, **options)
    second = estimate(frame.sample(frac=1, random_state=0).iloc[:, ::-1], **options | turned)
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)
    assert first.table["unshrunk"].notna().any()
    assert (first.diagnostics, first.warnings) == (second.diagnostics, second.warnings)


def test_identical_rows_are_spread_over_the_folds():
    frame = pd.DataFrame({"level": np.arange(400) % 2, "y": np.arange(400) // 200})
    (part,) = split(frame, outcome="y", treatment="level")
    counts = pd.crosstab([part.sample.levels.code, part.sample.outcome], part.folds.fold)
    assert counts.to_numpy().min() >= 10


@pytest.mark.parametrize("coarse", [False, True])
def test_neither_a_new_name_nor_a_new_unit_moves_a_row(coarse):
    frame, options = records("0/1", coarse=coarse)
    changed = frame.assign(
        level=frame["level"].map(lambda x: f"M{9 - int(x[1:])}"), x=3 * frame["x"] + 7
    )
    first, second = (estimate(each, **options).table["unshrunk"] for each in (frame, changed))
    np.testing.assert_allclose(first, second[::-1], atol=1e-6)


def test_rows_that_differ_only_in_their_level_keep_their_places_when_it_is_renamed():
    frame, options = records("0/1", coarse=True)
    renamed = frame.assign(level=frame["level"].map(lambda x: f"M{9 - int(x[1:])}"))
    first, second = (sample_of(each, **options).levels for each in (frame, renamed))
    assert [int(first.labels[j][1:]) for j in first.code] == [
        9 - int(second.labels[j][1:]) for j in second.code
    ]


def test_a_tie_for_the_commonest_parent_goes_to_the_first_by_name():
    frame = records("plain", n=800, k=1)[0].assign(level=np.arange(800) % 4)
    frame["parent"] = np.where(frame["level"] == 0, np.where(frame.index < 400, "B", "A"), "B")
    frame.loc[frame["level"] == 1, "parent"] = "A"
    for outcome in ("x", "y", "z"):
        table = estimate(
            frame,
            outcome=outcome,
            treatment="level",
            parent="parent",
            baseline="parent",
            accept="shared_codes",
        ).table
        assert table["unshrunk"][:2].sum() == pytest.approx(0, abs=1e-9)


def test_ordering_keeps_every_type_of_column_and_the_rows_names():
    columns = {
        "text": pd.array(["a", None, "c"], "str"),
        "objects": pd.Series(["a", None, "c"], dtype=object),
        "dates": pd.Series(pd.date_range("2020", periods=3), dtype=object),
        "zoned": pd.date_range("2020", periods=3, tz="Asia/Tokyo"),
        "category": pd.Categorical([3, 1, 3]),
        "nullable": pd.array([1, None, 3], "Int8"),
        "lists": [["a"], [], None],
        "flags": [True, False, True],
    }
    frame, order = pd.DataFrame(columns).set_axis([7, 9, 8]), np.array([2, 0, 1])
    pd.testing.assert_frame_equal(in_order(frame, order), frame.take(order))
