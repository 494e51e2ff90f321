"""Missing covariates by regression imputation, and noisy ones by regression calibration."""

import numpy as np
import pytest
from formula_records import (
    LEVELS,
    VECTOR,
    close,
    indicators,
    level_records,
    residuals,
    vector_records,
)
from parts import sample_of
from scipy.stats import zscore
from sklearn.linear_model import Ridge

from manyarms.estimation.errors import InputError


def dense_imputation(frame, values, missing, others):
    """The predictions, and the variance that they add to each level."""
    weight, member = frame["weight"].to_numpy() * ~missing, indicators(frame["level"])
    root, k = np.sqrt(weight), member.shape[1]
    slopes = np.linalg.lstsq(root[:, None] * np.c_[member, others], root * values)[0][k:]
    left, seen = values - others @ slopes, weight @ member > 0
    within = residuals(member, left, weight)
    rows, means = np.zeros((2, k))
    for a in np.flatnonzero(seen):
        its = weight * member[:, a]
        rows[a], means[a] = its.sum() ** 2 / (its @ its), np.average(left, weights=its)
    noise = np.average(within**2, weights=weight) / (1 - seen.sum() / rows.sum())
    centre = np.average(means, weights=rows)
    spread = np.cov(means, aweights=rows, ddof=0) - noise * (seen.sum() - 1) / rows.sum()
    unknown = 1 / (1 / spread + rows / noise)
    case_mix = unknown * (centre / spread + rows * means / noise)
    slope = (weight * within) @ frame["y"] / (weight @ within**2)
    share = 1 - weight @ member / (frame["weight"].to_numpy() @ member)
    return others @ slopes + member @ case_mix, (slope * share) ** 2 * unknown


def column_of(predicted, missing):
    return zscore(missing * (predicted - predicted[missing].mean()))


def test_two_incomplete_covariates_are_imputed_in_turn_with_shrunken_level_means():
    frame = level_records().assign(w=lambda f: f["z"] + f["earlier"])
    frame["z"] += 0.5 * frame["x"]
    x, z, w = frame[["x", "z", "w"]].to_numpy().T
    no_x, no_z = ((frame["site"] < 12) | (frame["level"] == 1)).to_numpy(), np.arange(600) % 60 == 0
    gappy = frame.assign(x=frame["x"].mask(no_x), z=frame["z"].mask(no_z))
    sample = sample_of(gappy, **LEVELS | {"covariates": ["z", "x", "w"]}, sample_weight="weight")
    first, from_x = dense_imputation(frame, x, no_x, w[:, None])
    second, from_z = dense_imputation(frame, z, no_z, np.c_[w, np.where(no_x, first, x)])
    again = dense_imputation(frame, x, no_x, np.c_[w, np.where(no_z, second, z)])[0]
    close(sample.covariates.dense[:, 5:].T, [column_of(again, no_x), column_of(second, no_z)], 1e-7)
    close(sample.imputation_variance, from_x + from_z, 1e-7)


def test_a_category_is_imputed_as_the_shrunken_mean_outcome_of_its_values():
    frame = level_records().assign(
        weight=1.0, kind=lambda f: np.where(f["x"] > 1, "a", np.where(f["x"] > -0.3, "b", "c"))
    )
    missing, gaps = (frame["site"] < 8).to_numpy(), frame["y"] - frame["y"].mean()
    frame["kind"] = frame["kind"].mask(missing)
    values = gaps.groupby(frame["kind"]).transform(lambda x: x.sum() / (len(x) + 20)).fillna(0)
    predicted, variance = dense_imputation(
        frame, values.to_numpy(), missing, frame[["z"]].to_numpy()
    )
    sample = sample_of(frame, **LEVELS | {"covariates": ["kind", "z"]})
    close(sample.covariates.dense[:, -1], column_of(predicted, missing), 1e-7)
    close(sample.imputation_variance, variance, 1e-7)


def test_a_vectors_components_help_to_predict_what_is_missing():
    frame = vector_records()
    missing = (frame["site"] < 8).to_numpy()
    predicted = frame["x"] - residuals(
        frame[[*VECTOR["treatment"], "z"]], frame["x"].to_numpy(), 1.0 * ~missing
    )
    alone = frame["x"] - residuals(frame[["z"]], frame["x"].to_numpy(), 1.0 * ~missing)
    a, b = (((x - x.mean()) / x.std(ddof=0)).clip(-4, 4) for x in (alone, predicted - alone))
    cubic = np.column_stack([a**0, a, b, a * a, a * b, b * b, a**3, a * a * b, a * b * b, b**3])
    ridge = Ridge(20, fit_intercept=False).fit(cubic[~missing], (frame["x"] - predicted)[~missing])
    predicted += ridge.predict(cubic)
    sample = sample_of(frame.assign(x=frame["x"].mask(missing)), **VECTOR)
    close(sample.covariates.dense[:, -1], column_of(predicted.to_numpy(), missing), 1e-7)


def test_the_twelve_most_at_stake_are_imputed_if_missing_in_ten_rows():
    frame, rng, names = level_records(), np.random.default_rng(0), [f"v{j}" for j in range(14)]
    for j, name in enumerate(names):
        gaps = rng.permutation(600) < (9 if j == 0 else 10)
        frame[name] = (frame["y"] * (j != 5) + rng.normal(size=600)).mask(gaps)
    assert sample_of(frame, **LEVELS | {"covariates": names[:1]}).covariates.names == ("v0", "v0")
    imputed = sample_of(frame, **LEVELS | {"covariates": names}).covariates.names[28:]
    assert set(imputed) == set(names) - {"v0", "v5"}


@pytest.mark.parametrize("make, options", [(level_records, LEVELS), (vector_records, VECTOR)])
def test_noisy_scores_become_their_expectations_given_all_else(make, options):
    frame = make().assign(error=lambda f: (0.2 + 0.1 * f["x"].abs()).mask(f["site"] < 6))
    given = {
        "covariates": ["x", "z", "days"],
        "measurement_error": {"x": "error"},
        "reliability": {"z": 0.9},
    }
    sample = sample_of(frame, **options | given, sample_weight="weight")
    scores, weight = frame[["x", "z"]].to_numpy(), sample.weight
    bins = [frame.loc[rows] for rows in np.array_split(frame.dropna().sort_values("x").index, 20)]
    like = np.interp(
        frame["x"], [b["x"].mean() for b in bins], [np.mean(b["error"] ** 2) for b in bins]
    )
    errors = np.c_[
        np.where(frame["error"].isna(), like, frame["error"] ** 2),
        np.full(600, 0.1 * frame["z"].var()),
    ]

    groups = indicators(frame["level"]) if options is LEVELS else np.ones((600, 1))
    others = frame[["days"] if options is LEVELS else ["days", *VECTOR["treatment"]]]
    within = residuals(np.c_[groups, others], scores, weight)
    kept = (1 - weight / (groups @ (weight @ groups))) * (
        1 - others.shape[1] / (600 - groups.shape[1])
    )
    total, error = within.T * weight @ within, np.diag(weight * kept @ errors)
    expected = scores - within + within @ np.linalg.inv(total) @ (total - error)
    close(sample.covariates.dense[:, :2], (expected - scores.mean(axis=0)) / scores.std(axis=0))
    slopes = np.linalg.inv(total - error) @ (weight * sample.outcome @ within)
    close(sample.calibration_error, (scores - expected) @ slopes)


@pytest.mark.parametrize("signal", [0.04, 0.06, 0.29, 0.31])
def test_little_signal_gets_a_warning_and_next_to_none_is_refused(signal):
    frame = level_records()
    within = residuals(np.c_[indicators(frame["level"]), frame["z"]], frame["x"].to_numpy())
    spread = np.sqrt(within @ within / (600 - 13))
    error = spread * np.sqrt(1 - signal)
    figures = f"is {error:.3g}, and its standard deviation is {spread:.3g}"
    if signal < 0.05:
        with pytest.raises(InputError, match=figures):
            sample_of(frame, **LEVELS, measurement_error={"x": error})
    else:
        warnings = sample_of(frame, **LEVELS, measurement_error={"x": error}).warnings
        assert [figures in str(each) for each in warnings] == [True] * (signal < 0.3)
