"""Records in which no treatment does anything, with their ingredients crossed at random.

Whatever decides both the treatment and the outcome is among the covariates, so every flag is
false and every interval should hold zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from manyarms.estimation.numerics.arrays import Floats, Ints

INGREDIENTS = {
    "treatment": ["levels", "levels, indirect", "vector"],
    "size": ["many small", "medium", "few large"],
    "outcome": ["normal", "0/1", "costs", "counts"],
    "shape": ["linear", "curved", "threshold"],
    "category": ["none", "diagnosis"],
    "grouping": [
        "none",
        "returning patients",
        "site as covariate",
        "site as cluster",
        "site as both",
        "peers' mean",
    ],
    "weights": ["none", "sampling"],
}
LEVELS = {"many small": 400, "medium": 60, "few large": 6}
# How many drugs there are, and the range of the log odds of getting one.
DRUGS = {"many small": (80, -5.5, -3.5), "medium": (30, -3.5, -1.5), "few large": (6, -1.5, 0)}


@dataclass(frozen=True)
class Placebo:
    ingredients: dict[str, str]
    frame: pd.DataFrame
    options: dict[str, Any]


def crossed_placebo(seed: int, **fixed: str) -> Placebo:
    rng = np.random.default_rng([seed, 7])
    chosen = {name: str(rng.choice(values)) for name, values in INGREDIENTS.items()} | fixed
    grouping, has_diagnosis = chosen["grouping"], chosen["category"] == "diagnosis"
    people = int(rng.integers(8_000, 25_000)) // (3 if grouping == "returning patients" else 1)

    x = rng.normal(size=(people, 4))
    x[:, 3] = x[:, 3] > 0.4
    diagnosis = _unequal_draw(rng, int(rng.choice([15, 150, 800])), people, spread=1.0)
    site = _unequal_draw(rng, int(rng.choice([12, 50, 150])), people, spread=0.5)
    illness = _shape(chosen["shape"], x) + has_diagnosis * 0.6 * _shocks(rng, diagnosis)
    # What referrers see: the illness, and the covariates that lie behind it.
    signs = np.column_stack([illness / illness.std(), x[:, :2]])
    at_sites = grouping.startswith("site")
    habit = 0.6 * _shocks(rng, site) * at_sites
    confounded = grouping in ("site as covariate", "site as both")

    frame = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    options: dict[str, Any] = {"outcome": "y", "covariates": list(frame)}
    if chosen["treatment"] == "vector":
        local = habit if confounded else 0.6 * _shocks(rng, site) * at_sites
        drugs = _drugs(rng, chosen["size"], signs, local)
        frame, options["treatment"], peers = frame.join(drugs), list(drugs), site
    else:
        level = _levels(rng, LEVELS[chosen["size"]], signs, site if at_sites else None)
        frame["level"], options["treatment"], peers = level.astype(str), "level", level
        options["estimand"] = "indirect" if "indirect" in chosen["treatment"] else "direct"

    if has_diagnosis:
        frame["diagnosis"] = diagnosis.astype(str)
        options["covariates"].append("diagnosis")
    if at_sites:
        frame["site"] = site.astype(str)
        options["covariates"] += ["site"] if confounded else []
        options["cluster"] = None if grouping == "site as covariate" else "site"
    if grouping == "peers' mean":
        others = np.maximum(np.bincount(peers)[peers] - 1, 1)
        frame["peers"] = (np.bincount(peers, x[:, 0])[peers] - x[:, 0]) / others
        options["covariates"].append("peers")
    score, rows = illness + habit, np.arange(people)
    if grouping == "returning patients":
        score += 0.7 * rng.normal(size=people)
        rows = np.repeat(rows, rng.geometric(1 / 3, people))
        frame["patient"], options["cluster"] = np.arange(people), "patient"
    if chosen["weights"] == "sampling":
        frame["weight"] = rng.lognormal(0, 0.4, people) * np.where(x[:, 0] > 0.5, 0.5, 1)
        options["sample_weight"] = "weight"
    frame = frame.iloc[rows].assign(y=_outcome(rng, chosen["outcome"], score[rows]))
    return Placebo(chosen, frame.reset_index(drop=True), options)


def _unequal_draw(rng: np.random.Generator, count: int, rows: int, spread: float) -> Ints:
    size = rng.lognormal(0, spread, count)
    return rng.choice(count, rows, p=size / size.sum())


def _shocks(rng: np.random.Generator, group: Ints) -> Floats:
    return rng.normal(size=group.max() + 1)[group]


def _shape(name: str, x: Floats) -> Floats:
    plain = 0.5 * x[:, 0] + 0.3 * x[:, 1] + 0.3 * x[:, 3]
    if name == "curved":
        plain += 0.4 * np.cos(1.5 * x[:, 1]) + 0.25 * x[:, 0] * np.tanh(x[:, 2])
    if name == "threshold":
        plain = plain / 2 + 1.0 * (x[:, 0] > 0.8) + 0.8 * ((x[:, 1] < -0.3) & (x[:, 2] > 0))
    return plain - plain.mean()


def _levels(rng: np.random.Generator, count: int, signs: Floats, site: Ints | None) -> Ints:
    """Each person picks a level by its appeal to people like them, and by where it works."""
    appeal = signs @ rng.normal(0, rng.uniform(0.2, 0.6), (signs.shape[1], count))
    appeal += rng.normal(0, 0.5, count)
    if site is not None:
        works = rng.random((site.max() + 1, count)) < max(2 / (site.max() + 1), 3 / count)
        appeal += 5.0 * works[site]
    return (appeal + rng.gumbel(size=appeal.shape)).argmax(axis=1)


def _drugs(rng: np.random.Generator, size: str, signs: Floats, habit: Floats) -> pd.DataFrame:
    count, rarest, commonest = DRUGS[size]
    targeted, local = rng.random((2, count)) < 0.4
    odds = np.outer(signs[:, 0], targeted * rng.uniform(0.3, 1, count)) + np.outer(habit, local)
    odds += signs[:, 1:] @ rng.normal(0, 0.2, (2, count)) + rng.uniform(rarest, commonest, count)
    return pd.DataFrame(1 * (rng.random(odds.shape) < expit(odds))).add_prefix("drug")


def _outcome(rng: np.random.Generator, name: str, score: Floats) -> Floats:
    if name == "0/1":
        return 1.0 * (rng.random(len(score)) < expit(score + rng.uniform(-3.5, 0)))
    if name == "costs":
        return rng.lognormal(7 + 0.5 * score, rng.uniform(0.6, 1.3))
    if name == "counts":
        return 1.0 * rng.poisson(np.exp(0.6 * score + rng.uniform(-3, 1)))
    return score + rng.uniform(0.5, 1) * rng.normal(size=len(score))
