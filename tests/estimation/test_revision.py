"""Revised levels are rated under the earlier rows' model, and have no say in it."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from crossings_of_options import FAMILIES, records

from manyarms.estimation.data.revision import with_revised_levels
from manyarms.estimation.driver import fit_in_turn, join_parts
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.examination import examine
from manyarms.estimation.screening.frames import frame_records
from manyarms.sql.database import Database

OPTIONS = [
    {},
    {"estimand": "indirect"},
    {"cluster": "ward", "baseline": "mean"},
    {"parent": "district", "sample_weight": "w"},
    {"parent": "district", "baseline": "parent", "subgroups": ["kind"]},
    {"level_covariates": ["x"], "baseline": "similar"},
    {"weighting": "propensity", "method": "lasso"},
    {"reliability": {"x": 0.9}, "covariates": ["x", "gappy", "month"], "categorical": ["month"]},
]


def fitted(frame, options, revise=lambda rows, analysis: rows):
    analysis = Analysis(**options)
    with Database() as database:
        stored, examined = examine(frame_records(database, frame, analysis), analysis)
        fits = fit_in_turn(
            examined.plan.parts,
            lambda part: revise(part.fetch(stored, analysis), analysis),
            analysis,
        )
    return next(iter(join_parts(examined.plan, fits, analysis).results.values())).table.set_index(
        "treatment"
    )


@pytest.mark.parametrize(
    "family, more",
    [
        (x, y)
        for (i, x), (j, y) in product(enumerate(FAMILIES), enumerate(OPTIONS))
        if (i + j) % 3 == 0
    ],
)
def test_the_same_records_get_the_same_figures_as_revised_or_new_ones(family, more):
    frame, options = records(family, n=3000, k=12)
    frame = frame.assign(
        district="D" + (frame["level"].str[1:].astype(int) % 3).astype(str),
        gappy=frame["z"].mask(frame.index % 7 == 0),
    )

    def with_copies(rows, analysis):
        new = rows[rows["level"] == "L6"].assign(level="New")
        return with_revised_levels(rows, pd.concat([rows, new]), ["L3", "New"], analysis)

    before, after = fitted(frame, options | more), fitted(frame, options | more, with_copies)
    others, error = before.index.drop("L3"), before["std_error"]
    moves = (after["unshrunk"] - before["unshrunk"]) / error
    assert moves[others].abs().max() < (0.07 if "reliability" in more else 0.04)
    # A new level has no propensity of its own, and those that are like it include its twin.
    is_alike = "weighting" not in more and "level_covariates" not in more
    for revised, earlier in [("L3", "L3"), ("New", "L6")] if is_alike else [("L3", "L3")]:
        figures = (
            after.loc[revised, ["unshrunk", "effect"]] - before.loc[earlier, ["unshrunk", "effect"]]
        )
        assert np.abs(figures).max() < (0.2 if "weighting" in more else 0.1) * error[earlier]
    assert after["std_error"]["L3"] == pytest.approx(error["L3"], rel=0.05)


def with_other_records(rows, analysis):
    """L3 loses five rows and its intake rises by a standard deviation, and a new level arrives."""
    changed = rows[rows["level"] == "L3"].iloc[5:]
    changed = changed.assign(**{x: changed[x] + 1 for x in ("x", "gappy", "few") if x in changed})
    new = rows[rows["level"] == "L6"].iloc[::2].assign(level="New")
    return with_revised_levels(rows, pd.concat([changed, new]), ["L3", "New"], analysis)


@pytest.mark.parametrize(
    "family, more",
    [
        ("plain", {"covariates": ["kind", "few"]}),
        ("counts", {"covariates": ["x", "gappy"]}),
        ("plain", {"covariates": ["x", "gappy_kind", "few"]}),
        ("0/1", {"covariates": ["x", "gappy"], "reliability": {"gappy": 0.8}}),
        ("plain", {"reliability": {"x": 0.9}}),
        ("counts", {"method": "lasso"}),
    ],
)
def test_records_that_differ_have_no_say_in_a_small_study(family, more):
    frame, options = records(family, n=700, k=10)
    frame = frame.assign(
        gappy=frame["z"].mask(frame.index % 7 == 0),
        few=frame["x"].mask(frame.index % 30 == 0),
        gappy_kind=frame["kind"].mask(frame.index % 9 == 0),
    )
    before = fitted(frame, options | more).drop("L3")
    after = fitted(frame, options | more, with_other_records).loc[before.index]
    for column in ("unshrunk", "effect", "lasso", "subset"):
        assert ((after[column] - before[column]) / before["std_error"]).abs().max() < 0.005, column


@pytest.mark.parametrize(
    "more", [{}, {"method": "lasso", "sparsity": 1.0}, {"method": "subset", "sparsity": 3}]
)
def test_a_level_whose_records_are_sent_again_keeps_its_sparse_effects(more):
    frame, options = records("plain", n=700, k=10)
    before = fitted(frame, options | more)
    assert 0 < np.count_nonzero(before["subset"]) < 10
    assert 0 < before["lasso"].abs().sum() < 0.9 * before["unshrunk"].abs().sum()
    for level in before.index:
        after = fitted(
            frame, options | more, lambda rows, x, a=level: with_revised_levels(rows, rows, [a], x)
        )
        for column in ("lasso", "subset"):
            assert after[column][level] == pytest.approx(before[column][level], abs=1e-3)
