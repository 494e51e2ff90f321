"""Stage 1: scaled covariates, level covariates, clusters, folds, and what cannot be compared."""

import numpy as np
import pandas as pd
import pytest
from formula_records import (
    LEVELS,
    VECTOR,
    close,
    codes_of,
    indicators,
    level_records,
    vector_records,
)
from parts import sample_of, split
from scipy.stats import zscore
from sklearn.linear_model import Ridge

from manyarms.estimation import estimate


def folds_of(frame, **options):
    (part,) = split(frame, **options)
    return part.folds


def test_numbers_are_standardised_and_indicators_scaled_by_no_less_than_a_quarter():
    frame, row = level_records(), np.arange(600)
    frame["kind"] = np.where(row % 50 == 0, "a", np.where(row % 3 == 0, "c", "b"))
    frame["rare"], frame["z"] = 3.0 + 5 * (row % 40 == 0), frame["z"].mask(row % 100 == 0)
    covariates = sample_of(frame, **LEVELS | {"covariates": ["x", "kind", "rare", "z"]}).covariates
    marks = [frame["kind"] == "a", frame["kind"] == "c", frame["rare"] > 3, frame["z"].isna()]
    a, c, rare, missing = ((x - x.mean()) / max(np.std(x), 0.25) for x in marks)
    z = zscore(frame["z"].fillna(frame["z"].mean()))
    close(covariates.dense.T, [zscore(frame["x"]), a, c, rare, z, missing])
    assert list(covariates.continuous) == [True, False, False, False, True, False]


@pytest.mark.parametrize("values, columns, absorbed", [(30, 29, 0), (31, 0, 1)])
def test_a_category_of_over_thirty_values_is_absorbed(values, columns, absorbed):
    frame = level_records().assign(kind=[f"v{j % values}" for j in range(600)])
    covariates = sample_of(frame, **LEVELS | {"covariates": ["kind"]}).covariates
    assert (covariates.dense.shape[1], len(covariates.categories)) == (columns, absorbed)


def test_a_level_covariate_is_a_weighted_mean_or_shares_whose_variances_sum_to_one():
    frame = level_records()
    frame["kind"] = np.array(["a", "b", "c"])[frame["site"] % 3]
    frame["size"] = frame["z"].mask((frame["level"] == 2) | (frame["site"] < 5))
    frame["district"] = frame["district"].mask(frame["site"] < 8, 9).mask(frame["level"] > 9)
    given = {"level_covariates": ["size", "kind"], "parent": "district", "sample_weight": "weight"}
    sample = sample_of(frame, **LEVELS | given)
    member, known = (
        indicators(frame["level"]).T * frame["weight"].to_numpy(),
        sample.level_covariates,
    )
    size = pd.Series(member @ frame["size"].fillna(0)) / pd.Series(member @ frame["size"].notna())
    shares = member @ indicators(pd.factorize(frame["kind"])[0]) / member.sum(axis=1, keepdims=True)
    shares = (shares - shares.mean(axis=0)) / np.sqrt(np.trace(np.cov(shares.T, ddof=0)))
    close(known.values, np.c_[shares, zscore(size.fillna(size.mean()))])
    assert list(known.source) == [0, 0, 0, 1]
    assert list(known.parent) == [0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 4, 5]
    texts = {each.code: str(each) for each in sample.warnings}
    assert "1 level has no value" in texts["missing level covariate"]
    assert texts["no parent"].startswith("2 levels") and texts["several parents"].startswith(
        "10 levels"
    )


@pytest.mark.parametrize(
    "sizes, told",
    [
        ([20] * 30, None),
        ([20] * 29, "29 clusters."),
        ([10] * 39 + [130], "count as 13."),
        ([10] * 39 + [105], None),
    ],
)
def test_under_thirty_clusters_or_fifteen_effective_ones_get_a_warning(sizes, told):
    site = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    warnings = sample_of(
        level_records(len(site)).assign(site=site), **LEVELS, cluster="site"
    ).warnings
    assert [told in str(each) for each in warnings] == [True] * bool(told)


@pytest.mark.parametrize("covariates, shared", [(["x"], True), (["x", "code"], False)])
def test_levels_share_a_clusters_luck_unless_a_covariate_absorbs_it(covariates, shared):
    frame = level_records()
    sample = sample_of(frame, **LEVELS | {"covariates": covariates}, cluster="site")
    cells = sample.cells
    assert len(cells.level) == len(frame.groupby(["level", "site"]))
    close(cells.level[cells.code], frame["level"])
    close(cells.independent, sample.cluster if shared else cells.code)


def test_folds_and_halves_are_even_within_each_level_and_follow_the_seed_only_for_a_users_model():
    frame = level_records()
    folds = folds_of(frame, **LEVELS)
    for dealt, count in ((folds.fold, 5), (folds.half, 2)):
        counts = pd.crosstab(frame["level"], dealt).to_numpy()
        assert counts.shape == (12, count) and np.ptp(counts, axis=1).max() == 1
    assert (folds.fold == folds_of(frame, **LEVELS, seed=1).fold).all()
    own = folds_of(frame, **LEVELS | {"outcome_model": Ridge()}, seed=1)
    assert (folds.fold != own.fold).mean() > 0.7


def test_the_papers_three_folds_ignore_the_levels():
    frame = level_records()
    counts = pd.crosstab(
        frame["level"], folds_of(frame, **LEVELS, protocol="paper").fold
    ).to_numpy()
    assert list(counts.sum(axis=0)) == [200] * 3 and np.ptp(counts, axis=1).max() > 3


def test_clusters_stay_whole_and_are_dealt_evenly_within_levels():
    frame = level_records().assign(room=lambda x: 5 * x["level"] + np.arange(600) % 5)
    folds = folds_of(frame, **LEVELS, cluster="room")
    frame = frame.assign(fold=folds.fold, half=folds.half)
    assert (frame.groupby("room")[["fold", "half"]].nunique() == 1).all(axis=None)
    assert (frame.groupby("level")["fold"].nunique() == 5).all()


def test_a_vectors_folds_keep_a_value_of_under_thirty_rows_together():
    value = np.repeat(range(40), [29, 30] * 20)
    frame = vector_records(len(value)).assign(code=[f"v{each}" for each in value])
    fold = pd.Series(folds_of(frame, **VECTOR | {"covariates": ["x", "code"]}).fold)
    assert list(fold.groupby(value).nunique() == 1) == [True, False] * 20


@pytest.mark.parametrize("baseline, lost", [("median", range(5)), ("level:1", range(5, 12))])
def test_levels_outside_the_largest_linked_set_or_the_baselines_take_no_part(baseline, lost):
    frame = level_records()
    frame["school"] = np.where(frame["level"] < 5, "a", "b") + (frame["site"] % 2).astype(str)
    frame["constant"] = frame["funding"]
    given = LEVELS | {"covariates": ["x", "school", "constant"], "baseline": baseline, "folds": 2}
    result, rest = estimate(frame, **given), estimate(frame[~frame["level"].isin(lost)], **given)
    assert list(np.flatnonzero(result.table["flag"] == "not estimable")) == list(lost)
    close(result.table["effect"].dropna(), rest.table["effect"])
    assert "covariate set aside" in codes_of(result)


def test_a_covariate_is_set_aside_for_its_own_reason_and_only_if_no_row_varies():
    frame = level_records(1100).assign(none=np.nan, same=1.0, late=1.0 * (np.arange(1100) == 1050))
    sample = sample_of(frame, **LEVELS | {"covariates": ["none", "same", "funding", "late"]})
    reasons = ["missing in every row", "does not vary", "constant within levels"]
    assert all(why in str(each) for why, each in zip(reasons, sample.warnings, strict=True))
    assert sample.covariates.names == ("late",)
