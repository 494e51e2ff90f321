"""Small studies of levels in which every mechanism has something to do."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

SIZES = (1, 2, 3, 5, 8, 14, 20, 22, 24, 30, 45, 66)
DESIGNS = ["simple", "weights", "nested", "shared weights", "category"]
# For each family: the mean, the link, and the slope of the mean on the linear predictor.
LINKS = {
    "plain": (lambda eta: eta, lambda mean: mean, np.ones_like),
    "binary": (expit, logit, lambda mean: mean * (1 - mean)),
    "counts": (np.exp, np.log, lambda mean: mean),
}
LINKS |= {"trials": LINKS["binary"], "amounts": LINKS["counts"]}


def records(family="plain", design="simple", sizes=SIZES, seed=0, mix=0.5, own=0.6, effect=0.4):
    """A frame and its options. Levels differ in case `mix`, in their `own` slopes, and in noise.

    `design` may name "weights", clusters "nested" in levels or "shared", and a large "category".
    """
    rng, k, n = np.random.default_rng(seed), len(sizes), sum(sizes)
    level = rng.permutation(np.repeat(np.arange(k), sizes))
    x = rng.normal(size=(n, 2)) + mix * rng.normal(size=(k, 2))[level]
    frame = pd.DataFrame({"a": [f"L{j:02}" for j in level], "x1": x[:, 0], "x2": x[:, 1]})
    frame["flag"] = rng.random(n) < 0.35
    eta = x @ [0.6, -0.4] + 0.5 * frame["flag"].to_numpy() + effect * rng.normal(size=k)[level]
    eta += own * (x * rng.normal(size=(k, 2))[level]).sum(axis=1)
    options = {"outcome": "y", "treatment": "a", "covariates": ["x1", "x2", "flag"]}
    options["outcome_model"] = "linear"
    if "nested" in design or "shared" in design:
        site = rng.integers(14, size=n) + 14 * level * ("nested" in design)
        eta += rng.normal(size=site.max() + 1)[site]
        frame["site"], options["cluster"] = site, "site"
    if "category" in design:
        area = rng.permutation(n) % 32
        eta += 0.6 * rng.normal(size=32)[area]
        frame["area"] = [f"area {j}" for j in area]
        options["covariates"].append("area")
    if "weights" in design:
        frame["w"], options["sample_weight"] = rng.uniform(0.4, 2.5, n), "w"
    noise = (rng.gamma(2, size=n) - 2) * 0.6 * np.exp(0.4 * rng.normal(size=k))[level]
    if family == "plain":
        frame["y"] = eta + noise
    elif family == "binary":
        frame["y"] = (rng.random(n) < expit(eta - 1)).astype(float)
    elif family == "trials":
        frame["size"], options["trials"] = rng.integers(1, 12, n), "size"
        frame["y"] = rng.binomial(frame["size"], expit(eta + noise - 1))
    else:
        size = rng.uniform(0.5, 4, n) if family == "counts" else np.ones(n)
        frame["y"] = rng.poisson(size * np.exp(0.6 * eta) * rng.gamma(3, 1 / 3, n))
        if family == "counts":
            frame["size"], options["exposure"] = size, "size"
        else:
            frame["y"], options["scale"] = 40 * rng.gamma(frame["y"]), "log"
    return frame, options


def indicators(code):
    return np.eye(code.max() + 1)[code]


def covariate_matrix(sample):
    """The dense columns, then an indicator for every value of each large category."""
    covariates = sample.covariates
    return np.hstack([covariates.dense, *map(indicators, covariates.categories)])


def least_squares(columns, target, weight):
    root = np.sqrt(weight)
    return np.linalg.lstsq((columns.T * root).T, (target.T * root).T, rcond=1e-10)[0]


def by_level(result, sample):
    """The table, in the order of the sample's codes."""
    return result.table.set_index("treatment").loc[sample.levels.labels]


def close(ours, expected, tolerance=1e-8, name=""):
    np.testing.assert_allclose(ours, expected, rtol=tolerance, atol=tolerance, err_msg=name)


def all_close(ours, expected, tolerance=1e-8):
    """Each expected figure, against the entry or the attribute of its name."""
    for name, value in expected.items():
        found = ours[name] if hasattr(ours, "keys") else getattr(ours, name)
        close(np.asarray(found, float), np.asarray(value, float), tolerance, name)
