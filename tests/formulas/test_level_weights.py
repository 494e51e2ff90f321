"""The direct estimand: balancing weights as a quadratic programme, and its estimating equation."""

from itertools import product

import numpy as np
import pytest
from level_records import LINKS, all_close, by_level, close, indicators, records
from parts import sample_of, staged
from sklearn.linear_model import LogisticRegression
from slow_levels import cell_matrix

from manyarms.estimation import estimate
from manyarms.estimation.nuisance.balancing import Features, balance


def features_of(sample, prognosis):
    """z, and which of its columns are squares and which are indicators."""
    x, y = sample.covariates.dense, sample.outcome
    strength = np.abs((sample.precision * (y - y.mean())) @ x)
    ranked = sorted(range(x.shape[1]), key=lambda j: -strength[j])
    continuous = [j for j in ranked if len(set(x[:, j])) > 2]
    linear = sorted(ranked[:24])
    squares = np.minimum(x[:, [j for j in linear if j in continuous[:10]]] ** 2, 16) / 2**0.5
    z = np.c_[(prognosis - prognosis.mean()) / (prognosis.std() or 1), x[:, linear], squares]
    return z, np.arange(z.shape[1]) > len(linear), np.array([len(set(c)) == 2 for c in z.T])


def nonnegative_minimum(matrix, pull):
    """Of t'Mt - 2v't, by trying every set of positive coordinates. M is made definite first."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * values.clip(1e-9 * values.max())) @ vectors.T
    trials = [np.zeros(len(pull))]
    for free in map(np.array, product([False, True], repeat=len(pull))):
        trials.append(np.zeros(len(pull)))
        trials[-1][free] = np.linalg.solve(matrix[np.ix_(free, free)], pull[free])
    return min((t for t in trials if t.min() >= 0), key=lambda t: t @ matrix @ t - 2 * pull @ t)


def slope_variances(sample, z, indicator, residual):
    """tau^2 by the method of moments, sigma^2 for each feature, and its variance within levels."""
    p, cell = z.shape[1], cell_matrix(sample)
    moments, (v, within, by_rows, by_cells, needed) = np.zeros((p, p)), np.zeros((5, p))
    noise, df, information = 0, 0, []
    for rows in indicators(sample.levels.code).T > 0:
        b, its = sample.weight[rows] / sample.weight[rows].sum(), cell[rows]
        zc, rc = z[rows] - b @ z[rows], residual[rows] - b @ residual[rows]
        size, m = 1 / (b @ b), 1 / np.sum((b @ its) ** 2)
        within, noise, df = within + size * b @ zc**2, noise + size * b @ rc**2, df + size - 1
        information.append(size * b @ zc**2)
        slopes = np.einsum("ic,ij->cj", its, zc * (b * rc)[:, None])
        products = np.einsum("ic,ijl->cjl", its, np.einsum("i,ij,il->ijl", b, zc, zc))
        by_rows += size * (b * rc) ** 2 @ zc**2
        by_cells += size * (slopes**2).sum(axis=0)
        if m > 2.5:
            c = (m / (1 + m / 50)) ** 2
            v += c * (slopes.sum(axis=0) ** 2 - m / (m - 1) * (slopes**2).sum(axis=0))
            moments += c * (products.sum(axis=0) ** 2 - m / (m - 1) * (products**2).sum(axis=0))
            needed += c * (1 / m + 0.1) * (b @ zc**2) ** 2
    within, noise, tau = within / df, noise / df, np.zeros(p)
    usable = (within > 0.05) & (np.diag(moments) > np.where(indicator, needed, 0))
    tau[usable] = nonnegative_minimum(moments[np.ix_(usable, usable)], v[usable])
    sigma = max(noise - tau @ within, noise / 10)
    sigma, k = sigma * np.maximum(by_cells / by_rows.clip(1e-300), 1), len(information)
    if k <= 12 and df / k > 10 * p:  # few large levels cannot rule out slopes of their own
        tau += usable * 2 / (k - 1) * np.mean(sigma / (np.array(information) + 10), axis=0)
    return tau, sigma, within.clip(1e-300)


def slow_balance(sample, prognosis, residual, given=None, positive=False):
    """Minimise sum w^2 / (m b) + sum_j tau_j^2 / sigma^2 imbalance_j^2, for sampling weights b."""
    z, square, indicator = features_of(sample, prognosis)
    tau, sigma, within = slope_variances(sample, z, indicator, residual)
    z, prior = z - np.average(z, axis=0, weights=sample.weight), np.diag(tau / sigma)
    weight, rest, levels = np.zeros(len(z)), np.zeros(len(z)), []
    for rows in indicators(sample.levels.code).T > 0:
        b, m = sample.weight[rows] / sample.weight[rows].sum(), rows.sum()
        noise, zc = np.diag((b @ b) / b), z[rows] - b @ z[rows]
        w = np.linalg.solve(noise + z[rows] @ prior @ z[rows].T, np.ones(m))
        w = w.clip(0) if positive else w
        weight[rows] = w = w / w.sum() if given is None else given[rows]
        # The level's own slopes are random effects, which clusters do without.
        signal = zc @ prior @ zc.T * (sample.cluster is None)
        hat, rc = signal @ np.linalg.inv(signal + noise), residual[rows] - b @ residual[rows]
        rest[rows], gap, left = rc - hat @ rc, np.abs(b @ z[rows]), np.abs(w @ z[rows])
        levels.append(
            {
                "slopes_df": hat.trace(),
                "variance": tau @ left**2,
                "lasting": max(tau @ (left**2 - within * (b @ b)), 0),
                "before": gap[~square].max(),
                "after": left[~square].max(),
                "out_of_reach": (gap / within**0.5)[~square].max() > 1.5 + 3 / m**0.5,
            }
        )
    columns = {name: np.array([each[name] for each in levels]) for name in levels[0]}
    return columns | {"weight": weight, "residual": rest}


def test_features_are_the_prognosis_and_the_strongest_covariates_with_capped_squares():
    frame, options = records("counts")
    names = [f"z{j}" for j in range(26)]
    frame[names] = np.random.default_rng(0).standard_t(3, size=(len(frame), 26))
    sample = sample_of(frame, **options | {"covariates": ["flag", *names]})
    prognosis = frame["x1"].to_numpy()
    z, _, indicator = features_of(sample, prognosis)
    ours = Features(sample, prognosis)
    assert z.shape[1] == 35 and z[:, 25:].max() == 16 / 2**0.5
    close(ours.at(np.arange(len(z))), z)
    all_close(ours, {"target": sample.weight @ z / len(z), "indicator": indicator})


@pytest.mark.parametrize(
    "case", ["hardly any noise", "varies little", "varies enough", "rare", "less rare", "far apart"]
)
def test_the_slopes_variances_keep_to_their_limits(case):
    sizes = np.arange(4, 28) if case == "far apart" else [12] * 14
    frame, options = records(sizes=sizes, mix=1.8 if case == "far apart" else 0.3)
    rng, level = np.random.default_rng(0), frame["a"].factorize()[0]
    slopes = rng.normal(size=(level.max() + 1, 3))[level]
    if case.startswith("varies"):  # about 3% or 7% of its variance is within levels
        spread = 5.5 if case == "varies little" else 3.5
        frame["x2"] += spread * (level - level.mean()) / level.std()
    if case.endswith("rare"):  # once in each level, or else twice in two of them
        twice = level < (0 if case == "rare" else 2)
        frame["flag"] = frame.groupby("a").cumcount() < 1 + twice
    sample = sample_of(frame, **options)
    x = sample.covariates.dense
    residual = (x * slopes * [1, 3, 4 if "rare" in case else 1]).sum(axis=1)
    residual += rng.normal(size=len(x)) * (0.01 if case == "hardly any noise" else 1)
    prognosis = rng.normal(size=len(x))
    expected = slow_balance(sample, prognosis, residual)
    assert expected["slopes_df"].min() > 0
    all_close(balance(sample, Features(sample, prognosis), residual, None, False), expected)


@pytest.mark.parametrize(
    "family, design, more",
    [
        ("plain", "weights", {}),
        ("plain", "shared category", {}),
        ("plain", "poor overlap", {}),
        ("binary", "weights", {}),
        ("counts", "poor overlap", {}),
        ("trials", "nested", {}),
        ("plain", "weights", {"score": "plugin"}),
        ("plain", "poor overlap, weights", {"propensity_model": LogisticRegression()}),
        ("plain", "poor overlap", {"weighting": "propensity", "score": "ipw"}),
    ],
)
def test_a_level_is_the_mean_prognosis_plus_its_weighted_residuals(family, design, more):
    poor = {"mix": 1.6, "sizes": (3, 8, 14, 20, 22, 30, 45, 66)} if "poor" in design else {}
    frame, options = records(family, design, **poor)
    options |= more
    part, nuisances, scores = staged(frame, **options)
    sample, model, at = part.sample, scores.influence.model, indicators(part.sample.levels.code)
    y, f, size, s = sample.outcome, model.prognosis, at.sum(axis=0), sample.weight
    base, given, diagnostics = s / (at @ (s @ at)), None, {"share_bounded": 0}
    if more.get("score") == "plugin":
        given = base
    elif more:
        ratio, bound = part.folds.gather([x.ratio for x in nuisances]), at @ size.clip(25) ** 0.5
        given = s * np.minimum(ratio, bound)
        given /= at @ (given @ at)
        loss = np.average(np.log(ratio), weights=s)
        diagnostics = {"share_bounded": np.mean(ratio > bound), "propensity_loss": loss}
        assert (ratio > bound).any()
    residual = y - f
    if family != "plain":  # less one Newton step for the level's effect, with a normal prior
        slope, u = LINKS[family][2](model.first), s * sample.units
        residual -= slope * (at @ ((u * residual) @ at / ((u * slope) @ at + 1)))
    weights = slow_balance(sample, model.first, residual, given, family != "plain")
    w, mean = weights["weight"], np.average(f, weights=s)
    assert more.get("score") == "plugin" or np.abs(w - base).max() > 0.01
    influence = {name: weights[name] for name in ("weight", "residual", "slopes_df", "lasting")}
    influence |= {"imbalance": weights["variance"], "estimate": mean + (w * (y - f)) @ at}
    influence |= {"expected": (w * f) @ at, "fitted": y - model.residual}
    if family != "plain":
        first = (w * model.first) @ at
        most = np.inf if family == "counts" else 1 - (1 - first) / 4
        influence["expected"] = influence["expected"].clip(first / 4, most)
    all_close(scores.influence, influence)

    fitted, effective = f + at @ ((base * (y - f)) @ at), 1 / (w**2 @ at)
    extrapolated = weights["out_of_reach"] | (w.clip(max=0) @ at < -0.2)
    extrapolated |= effective < 0.1 / (base**2 @ at)
    close(scores.fitted, fitted)
    result = estimate(frame, **options)
    table = by_level(result, sample)
    imbalance = {"imbalance_before": weights["before"], "imbalance_after": weights["after"]}
    all_close(table, imbalance | {"observed": (base * y) @ at, "effective_n": effective})
    assert list(table["note"].str.contains("extrapolation")) == list(extrapolated)
    diagnostics |= {name: np.mean(at @ values) for name, values in imbalance.items()}
    diagnostics |= {
        "outcome_mse": s @ (y - fitted) ** 2 * len(y) / (len(y) - model.projection.df) ** 2,
        "largest_weight": np.max(w * (at @ size)),
        "share_negative_weights": np.mean(w < 0),
        "share_extrapolated": np.mean(at @ extrapolated),
    }
    all_close(result.diagnostics, diagnostics)
