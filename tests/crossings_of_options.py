"""Small records in which the options meet at random, with identical rows among them."""

import numpy as np
import pandas as pd
from scipy.special import expit

FAMILIES = ("plain", "0/1", "counts", "trials", "survival", "competing", "costs")


def records(family, seed=0, n=900, k=9, coarse=False):
    """A frame and its options. If `coarse`, most rows tie in all their numbers."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    level = rng.integers(k, size=n)
    x, z = rng.normal(size=(2, n)) + 0.4 * rng.normal(size=(2, k))[:, level]
    x, z = (np.round(x), np.round(z)) if coarse else (x, z)
    kind = rng.choice(["a", "b", "c"], n)
    score = 0.5 * x + 0.3 * z + 0.4 * (kind == "b") + 0.4 * rng.normal(size=k)[level]
    frame = pd.DataFrame({"level": [f"L{j}" for j in level], "x": x, "z": z, "kind": kind})
    frame = frame.assign(
        size=rng.integers(1, 4, n), w=rng.integers(1, 4, n), year=rng.integers(2, size=n)
    )
    frame = frame.assign(ward=rng.integers(40, size=n), month=rng.integers(36, size=n))
    options = {"outcome": "y", "treatment": "level", "covariates": ["x", "z", "kind"]}
    if family in ("survival", "competing"):
        rates = [
            np.exp(score - 1),
            np.full(n, 0.4),
            np.exp(-0.3 * x - 0.7 - 99 * (family == "survival")),
        ]
        times = rng.exponential(size=(3, n)) / rates
        days, ending = times.min(axis=0), times.argmin(axis=0)
        frame = frame.assign(y=1 * (ending == 0), days=np.ceil(8 * days) if coarse else 8 * days)
        options |= {"duration": "days", "horizon": 8}
        if family == "competing":
            frame["left"], options["competing"] = 1 * (ending == 2), "left"
        return frame, options
    frame["y"] = {
        "plain": lambda: np.round(score + rng.normal(size=n), 0 if coarse else 9),
        "0/1": lambda: 1 * (rng.random(n) < expit(score - 1)),
        "counts": lambda: rng.poisson(frame["size"] * np.exp(score - 1)),
        "trials": lambda: rng.binomial(frame["size"], expit(score - 1)),
        "costs": lambda: np.round(np.exp(score + rng.normal(size=n)), 0 if coarse else 9),
    }[family]()
    more = {"counts": {"exposure": "size"}, "trials": {"trials": "size"}, "costs": {"scale": "log"}}
    return frame, options | more.get(family, {})
