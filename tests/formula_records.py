"""Small records, and dense linear algebra, for the tests that write the formulas out."""

import numpy as np
import pandas as pd
from parts import staged
from scipy.special import expit

from manyarms.estimation import stages

DRUGS, DOSES = ["a", "b", "c"], ["d", "e"]
LEVELS = {"outcome": "y", "treatment": "level", "covariates": ["x", "z"], "outcome_model": "linear"}
VECTOR = LEVELS | {"treatment": DRUGS + DOSES, "weighting": "residual"}


def close(ours, expected, tolerance=1e-8):
    ours, expected = np.asarray(ours, float), np.asarray(expected, float)
    np.testing.assert_allclose(ours, expected, rtol=tolerance, atol=tolerance / 100)


def residuals(columns, values, weight=None):
    """What weighted least squares on a constant and the columns leaves."""
    design = np.c_[np.ones(len(values)), columns]
    root = np.sqrt(np.ones(len(values)) if weight is None else weight)
    return values - design @ (np.linalg.pinv(root[:, None] * design, 1e-11) * root @ values)


def indicators(codes):
    return 1.0 * (np.asarray(codes)[:, None] == np.unique(codes))


def fitted(frame, **options):
    """A study's one part, its nuisances fold by fold, its scores and its result."""
    part, folds, scores = staged(frame, **options)
    return part, folds, scores, stages.sparse_regression(part, scores, part.options).result


def codes_of(result):
    return [caution.code for caution in result.cautions]


def _outcomes(rng, risk):
    n = len(risk)
    days, noise = rng.uniform(1, 4, n), rng.gamma(2, 0.7, n) - 1.4
    return {
        "y": risk + noise,
        "earlier": 0.5 * (risk + noise) + rng.normal(size=n),
        "event": 1 * (rng.random(n) < expit(risk - 1)),
        "count": rng.poisson(0.4 * days * np.exp(risk / 2) * rng.gamma(3, 1 / 3, n)),
        "days": days,
        "weight": rng.uniform(0.4, 2, n),
    }


def vector_records(n=600, seed=0, curve=0.0):
    """Three drugs, one of them rare and one usual, and two doses. `curve` bends A and Y alike."""
    rng = np.random.default_rng(seed)
    x, z, site = rng.normal(size=n), rng.normal(size=n), rng.integers(40, size=n)
    drugs = 1.0 * (rng.random((n, 3)) < expit(0.6 * x[:, None] + [-0.5, -3.5, 1.2]))
    doses = (0.5 * z + curve * x**2)[:, None] + rng.normal(size=(n, 2)) @ [[1, 0.4], [0, 2]] + 1
    risk = 0.7 * x - 0.3 * z + curve * x**2 + 0.9 * drugs[:, 0] - 0.3 * doses[:, 0]
    risk += 0.5 * rng.normal(size=40)[site]
    frame = pd.DataFrame(np.c_[drugs, doses, x, z], columns=[*DRUGS, *DOSES, "x", "z"])
    return frame.assign(**_outcomes(rng, risk), site=site, code=site.astype(str))


def level_records(n=600, k=12, seed=0):
    """Levels of unequal size and case mix, in order, with slopes of their own."""
    rng = np.random.default_rng(seed)
    size = np.linspace(1, 4, k)
    level, site = np.sort(rng.choice(k, n, p=size / size.sum())), rng.integers(40, size=n)
    x, z = (rng.normal(size=(n, 2)) + 0.5 * rng.normal(size=(k, 2))[level]).T
    effect, slope = 0.5 * rng.normal(size=(2, k))
    risk = (0.7 + slope[level]) * x - 0.3 * z + effect[level] + 0.4 * rng.normal(size=40)[site]
    frame = pd.DataFrame({"level": level, "x": x, "z": z, "site": site, "district": level % 4})
    return frame.assign(
        **_outcomes(rng, risk),
        code=site.astype(str),
        year=rng.choice([2020, 2021, 2023], n),
        funding=(effect + 0.3 * rng.normal(size=k))[level],
    )
