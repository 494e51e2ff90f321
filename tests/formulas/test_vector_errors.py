"""A vector's effects and errors, from the dense matrix H of each row's influence on each effect.

The sandwich is the sum over units of (H'e)^2. It is corrected for leverage, moderated on 4 degrees
of freedom, and tested with the variance taken where the hypothesis puts the effect.
"""

import numpy as np
import pandas as pd
import pytest
from formula_records import VECTOR, close, fitted, indicators, residuals, vector_records
from scipy import stats
from statsmodels.stats.multitest import multipletests

from manyarms.estimation.inference.sandwich import cluster_correlation
from manyarms.estimation.inference.vectors import VectorInfluence, vector_errors

SINGLE = 2e-4  # the influences are summed in single precision


def dense_errors(influence, residual, cluster, used, covariates_df, leverage):
    """Each effect's variance, degrees of freedom, skew and effective rows; and two diagnostics."""
    n, spare = len(residual), len(residual) - used - covariates_df
    member, rho = np.eye(n), 0
    if cluster is not None:
        member = indicators(cluster)
        rho = cluster_correlation(residual, cluster, np.zeros(member.shape[1], int))
    count, pooled, sums = member.shape[1], residual @ residual / spare, member.T @ influence
    clumping = np.mean((sums**2).sum(axis=0) / (influence**2).sum(axis=0))
    most = spare if cluster is None else count - 1 - used * max(clumping - 1, 0) * count / n
    found = []
    for h, total, hidden in zip(influence.T, sums.T, leverage, strict=True):
        each = (1 - rho) * h**2 @ member + rho * total**2
        units, rows = (x.sum() ** 2 / (x @ x) for x in (each, h**2))
        own = np.sum((h * residual @ member) ** 2)
        own /= max(1 - hidden - (used - 1) * max(clumping, 1) / n, 0.25)
        prior = max(4 * min(units / rows, 1), 2 - units)
        df = units - 1 + prior
        limit = np.sort(np.abs(residual))[int(n - n / max(3 * rows, 100))]
        tamed = residual.clip(-limit, limit) * np.sqrt(n / spare)
        skew = ((units - 1) / df - 1 / 3) * np.sum(tamed**3) / np.sum(tamed**2)
        skew *= ((1 - rho) * np.sum(h**3) + rho * np.sum(total**3)) / each.sum()
        found.append([(units * own + prior * pooled * each.sum()) / df, min(df, most), skew, rows])
    return *np.array(found).T, {"residual_variance": pooled, "cluster_correlation": rho}


def check_table(result, effect, errors):
    (variance, df, skew, rows, diagnostics), table = errors, result.table

    def p_value(truth):
        moved = np.maximum(variance + skew * (truth - effect), 0.6 * variance)
        return 2 * stats.t.sf(np.abs(effect - truth) / np.sqrt(moved), df)

    close(table["unshrunk"], effect, 1e-6)
    close(table["std_error"], np.sqrt(variance), SINGLE)
    close(table["effective_n"], np.minimum(rows, table["n"]), SINGLE)
    close(np.log(table["p_value"]), np.log(p_value(0)), 5 * SINGLE)
    close([p_value(table["ci_low"]), p_value(table["ci_high"])], 0.05, 5 * SINGLE)
    close(table["q_value"], multipletests(table["p_value"], method="fdr_bh")[1])
    signal = max(1 - 1 / np.var(effect / np.sqrt(variance)), 0)
    for name, value in (diagnostics | {"reliability": signal}).items():
        close(result.diagnostics[name], value, SINGLE)


def hidden_by(columns, design, weight, cluster):
    """What the projection takes of each column, once its rows' signs are flipped at random."""
    (n, k), rng = design.shape, np.random.default_rng(0)
    unit, shares = np.arange(n) if cluster is None else cluster, []
    for _ in range(min(1_000_000 // n // k, 32)):
        signs = np.where(rng.integers(2, size=unit.max() + 1, dtype=np.int8), 1, -1)[unit]
        left = residuals(columns, signs[:, None] * design, weight)
        shares.append(1 - weight @ left**2 / (weight @ design**2))
    return np.mean(shares, axis=0)


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "site", "sample_weight": "weight"},
        {"outcome": "count", "exposure": "days"},
        {"reliability": {"x": 0.8}, "sample_weight": "weight"},
        {"baseline": 0.5},
    ],
)
def test_the_partially_linear_estimator_is_least_squares_with_a_moderated_sandwich(options):
    frame = vector_records(400)
    frame["e"] += frame["site"] / 4  # so that its influence clumps in the clusters
    part, _, _, result = fitted(frame, **VECTOR | options, folds=2)
    sample, treatment = part.sample, frame[VECTOR["treatment"]].to_numpy()
    x, weight, outcome = sample.covariates.dense, sample.weight, sample.outcome
    design, target = residuals(x, treatment, weight), residuals(x, outcome, weight)
    leverage = hidden_by(x, design, weight, sample.cluster)
    if "baseline" in options:
        design, target = design + treatment.mean(axis=0), target + outcome.mean() - 0.5
    influence = weight[:, None] * design @ np.linalg.inv(design.T * weight @ design)
    effect = target @ influence
    noise = np.sqrt(frame["days"].mean() / frame["days"].to_numpy()) if "exposure" in options else 1
    residual = (target - design @ effect - sample.calibration_error) / noise
    errors = dense_errors((influence.T * noise).T, residual, sample.cluster, 5, 3, leverage)
    check_table(result, effect, errors)
    untreated = np.average(outcome - treatment @ result.table["effect"], weights=weight)
    close(result.baseline, options.get("baseline", untreated))
    assert not result.diagnostics["debiased"]


def wide(n, k):
    """Each dose is like the one before, and a few have effects."""
    rng = np.random.default_rng(5)
    doses = rng.normal(size=(n, k))
    for j in range(1, k):
        doses[:, j] += 0.8 * doses[:, j - 1]
    frame = pd.DataFrame(doses).add_prefix("d")
    given = VECTOR | {"treatment": list(frame), "covariates": [], "folds": 2}
    return frame.assign(y=doses[:, [1, 7, 12]] @ [2, -1.5, 1] + rng.gamma(2, size=n)), given


@pytest.mark.parametrize("n, debiased", [(27, True), (28, False)])
def test_debiasing_starts_where_k_passes_half_the_rows(n, debiased):
    frame, given = wide(n, 14)
    assert fitted(frame, **given)[-1].diagnostics["debiased"] == debiased


def test_double_selection_adjusts_each_for_what_predicts_the_outcome_or_itself():
    n, k = 42, 22
    frame, given = wide(n, k)
    _, _, scores, result = fitted(frame, **given)
    doses, outcome = (x - x.mean(axis=0) for x in (frame.to_numpy()[:, :k], frame["y"].to_numpy()))
    controls, influence, relatives = list(np.flatnonzero(result.table["subset"])), [], 0
    gram = doses.T @ doses

    def squares(j, columns):
        return gram[j, j] - gram[j, columns] @ np.linalg.solve(
            gram[columns][:, columns], gram[j, columns]
        )

    for j in range(k):
        others = [each for each in controls if each != j]
        for _ in range(3):
            least = squares(j, others) / n * (2 * np.log(k) + 4)
            while True:
                best = min(set(range(k)) - {j, *others}, key=lambda c: squares(j, [*others, c]))
                if squares(j, others) - squares(j, [*others, best]) <= least:
                    break
                others, relatives = [*others, best], relatives + 1
        influence.append(residuals(doses[:, others], doses[:, j]) / squares(j, others))
    assert len(controls) >= 3 and relatives > k
    influence, residual = np.array(influence).T, residuals(doses[:, controls], outcome)
    errors = dense_errors(influence, residual, None, len(controls), 1, scores.leverage[0])
    check_table(result, outcome @ influence, errors)
    forced = fitted(frame, **given, method="subset", sparsity=1)[-1]
    close(forced.table["ci_low"], result.table["ci_low"])


def test_effects_on_a_bounded_outcome_are_cut_to_what_it_allows():
    frame = vector_records(80)
    frame["b"] = 1.0 * (np.arange(80) < 3)
    frame["d"] = frame["x"] + 0.02 * frame["z"]
    frame["event"] = 2 + 3 * np.where(frame["b"], 1, frame["event"])
    table = fitted(frame, **VECTOR | {"outcome": "event", "covariates": ["x"], "folds": 2})[
        -1
    ].table
    rare, dose = table.iloc[1], frame["d"] - frame["d"].mean()
    close(rare["ci_high"], rare["unshrunk"])  # all its rows have the event, so it can do no more
    steepest = np.polyfit(dose, 3.0 * (dose > 0), 1)[0]
    close(table.iloc[3][["ci_low", "ci_high"]], [-steepest, steepest])


def test_columns_that_are_constant_within_clusters_cost_clusters():
    rng, cluster = np.random.default_rng(9), np.repeat(np.arange(12), 10)
    influence = np.c_[rng.choice([-1, 1], (12, 2)), np.eye(12)[0] + 0.01][cluster]
    residual = rng.gamma(2, size=120) + rng.normal(size=12)[cluster] - 2
    leverage, single = np.array([0, 0.7, 0.1]), influence.astype(np.float32)
    given = VectorInfluence(
        np.zeros(3), np.ones(3), single.__getitem__, residual, 3, 2, leverage[None]
    )
    ours = vector_errors(given, cluster)
    expected = dense_errors(influence, residual, cluster, 3, 2, leverage)[:4]
    close([ours.own.variance, ours.own.df, ours.own.skew, ours.effective_n], expected, SINGLE)
    assert ours.own.df[0] < 9 and ours.own.df[2] < 1.1
