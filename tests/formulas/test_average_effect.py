"""A vector's default, beside augmented inverse weighting as the textbooks write it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from manyarms.estimation import estimate


def textbook(x, a, y, estimand):
    """The estimate and its standard error (Hahn 1998), from a logit and a line for each arm."""
    p = LogisticRegression(C=np.inf).fit(x, a).predict_proba(x)[:, 1]
    off, on = (LinearRegression().fit(x[a == arm], y[a == arm]).predict(x) for arm in (0, 1))
    counts = np.ones(len(a)) if estimand == "direct" else a
    tilt = 1 if estimand == "direct" else p
    scores = counts * (on - off) + tilt * (a * (y - on) / p - (1 - a) * (y - off) / (1 - p))
    effect = scores.sum() / counts.sum()
    return effect, np.linalg.norm(scores - counts * effect) / counts.sum()


@pytest.mark.parametrize("estimand", ["direct", "indirect"])
@pytest.mark.parametrize("seed", range(3))
def test_an_on_off_component_is_augmented_inverse_weighting(estimand, seed):
    rng, n = np.random.default_rng(seed), 12_000
    x = rng.uniform(-2, 2, (n, 2))
    a = 1.0 * (rng.random(n) < expit(x @ [0.7, -0.3] - 1))
    y = x @ [1, 0.5] + a * (1 + x @ [0.5, 0.2]) + rng.normal(size=n) * (1 + 0.3 * x[:, 0])
    frame = pd.DataFrame(x, columns=["x", "z"]).assign(a=a, y=y)
    roles = {"outcome": "y", "treatment": ["a"], "covariates": ["x", "z"], "estimand": estimand}
    ours = estimate(frame, **roles, outcome_model="linear").table.iloc[0]
    effect, error = textbook(x, a, y, estimand)
    assert ours["unshrunk"] == pytest.approx(effect, abs=0.2 * error)
    assert ours["std_error"] == pytest.approx(error, rel=0.04)
