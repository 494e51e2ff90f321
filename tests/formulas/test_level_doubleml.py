"""The whole estimator for levels, through `estimate`, against DoubleML on the same folds."""

import numpy as np
import pytest
from level_records import by_level, close, records
from parts import staged
from scipy.stats import zscore
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from manyarms.estimation import estimate

X = ["x1", "x2"]


def study(rows, **more):
    """Each fold holds the same share of a level, and the covariates are scaled already."""
    frame, options = records(sizes=rows, mix=0.5, own=0)
    frame[X] = zscore(frame[X])
    return frame, options | {"covariates": X} | more


def peer(frame, part, outcome_model, propensity_model):
    import doubleml

    level, fold = part.sample.levels.code, part.folds.fold
    data = doubleml.DoubleMLData.from_arrays(frame[X], frame["y"].to_numpy(), level)
    models = outcome_model, propensity_model
    apos = doubleml.DoubleMLAPOS(data, *models, [0, 1, 2], normalize_ipw=True)
    folds = [(np.flatnonzero(fold != j), np.flatnonzero(fold == j)) for j in range(5)]
    return apos.set_sample_splitting(folds)


@pytest.mark.parametrize("score", ["ipw", "dr"])
def test_means_equal_doublemls_when_it_fits_the_same_propensities(score):
    """It fits each level against the rest, which for nearest neighbours is the multinomial model.
    It has an outcome model for each level, so for "dr" it is handed our f."""
    neighbours = KNeighborsClassifier(80)
    frame, options = study((100, 120, 140), propensity_model=neighbours, score=score, baseline=0.0)
    options["outcome_model"] = LinearRegression()
    part, _, scores = staged(frame, **options)
    f = scores.influence.model.prognosis[:, None]
    given = {level: {"ml_g_d_lvl0": f, "ml_g_d_lvl1": f} for level in range(3)}
    apos = peer(frame, part, DummyRegressor(strategy="constant", constant=0), neighbours)
    apos.fit(external_predictions=given if score == "dr" else None)
    result = estimate(frame, **options)
    table = by_level(result, part.sample)
    assert result.diagnostics["share_bounded"] == 0
    assert np.abs(table["observed"] - apos.coef).max() > 0.03
    close(table["unshrunk"], apos.coef)


def test_effects_and_errors_are_near_doublemls_when_both_fit_everything():
    """Its slopes are each level's own and its logits one against the rest, where ours are shared
    and multinomial. Both are efficient here, so they differ by terms of the second order: a
    quarter of a standard error is allowed, where the confounding is over three."""
    models = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}
    frame, options = study((400, 500, 600), **models)
    part = staged(frame, **options)[0]
    result = estimate(frame, **options, baseline=part.sample.levels.labels[0])
    table = by_level(result, part.sample)
    theirs = peer(frame, part, *models.values()).fit().causal_contrast(reference_levels=0)
    raw, ours = table["observed"].to_numpy(), table.iloc[1:]
    assert np.abs((raw[1:] - raw[0] - theirs.thetas) / theirs.ses).max() > 3
    assert np.abs((ours["unshrunk"] - theirs.thetas) / theirs.ses).max() < 0.25
    np.testing.assert_allclose(ours["std_error"], theirs.ses, rtol=0.05)
