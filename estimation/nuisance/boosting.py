"""Gradient boosting (Friedman 2001) within levels, on what a linear fit leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyarms.estimation.nuisance.linear import LinearFit, WithinLoss
from manyarms.estimation.numerics.arrays import Floats, Ints, divide

MOST_ROWS = 400_000  # more rows cost time and no longer improve the effects
FEWEST_ROWS, FEWEST_TUNING_ROWS = 200, 10  # with fewer, trees would find only noise
TUNING_SHARE, MOST_TUNING_ROWS = 6, 20_000  # one row in so many decides when to stop
MOST_TREES, PATIENCE = 300, 8  # it stops that many trees after its best, long before the limit
ROWS_FOR_BINS = (5_000, 20_000)  # Tuned: a tenth of the rows place the cuts, within these
FIRST_TREES = 10  # which hold the strongest splits, and so name the regions
RATE, RATE_WITH_EVENTS = 0.25, 0.15  # Tuned: high, since a linear fit has done most of the work
ROOT_ROWS_PER_LEAF, LEAVES = 12, (4, 31)  # Tuned: trees grow with the root of the rows
USUAL_GAIN, MOST_WORTH = 0.1, 4  # the other settings suit trees that explain no more than that
LEAF_ROWS, LEAF_EVENTS = 20, 5  # Tuned: the least in a leaf; the events are its ridge penalty too


@dataclass(frozen=True)
class Trees:
    """Boosted trees: a function that predicts from them, and the structure of the first few."""

    predict: Callable[[Floats], Floats]  # their addition to the predictor; its mean is zero
    first: list[dict[str, Any]]


NO_TREES = Trees(lambda features: np.zeros(len(features)), [])


def boost(
    features: Floats,
    loss: WithinLoss,
    linear: LinearFit,
    cluster: Ints | None,
    seed: int,
    gain: float,
) -> Trees:
    """Fit trees to what the `linear` fit leaves, of which they are known to `gain` a share.

    The level intercepts are refitted before every tree. Fitted once beforehand, they would
    keep the part of f that a level's unusual case mix explains.
    """
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.flatnonzero(loss.weight))[:MOST_ROWS]
    if cluster is not None:  # or the trees would be judged on clusters that they had learnt
        rows = rows[
            np.argsort(rng.random(cluster[rows].max(initial=0) + 1)[cluster[rows]], kind="stable")
        ]
    if len(rows) < FEWEST_ROWS or not features.shape[1]:
        return NO_TREES
    try:
        import lightgbm  # takes two seconds, so only when it is needed
    except OSError:
        raise OSError(
            "LightGBM needs the system's OpenMP library. Install it (apt install libgomp1, or "
            'brew install libomp), or set outcome_model to "linear".'
        ) from None

    tuning, rows = np.split(rows, [min(len(rows) // TUNING_SHARE, MOST_TUNING_ROWS)])
    train = loss.take(rows)
    # Only rows whose level has an intercept can judge the trees.
    tuning = tuning[train.sums(train.weight)[loss.level[tuning]] > 0]
    if len(tuning) < FEWEST_TUNING_ROWS:
        return NO_TREES
    test, start, test_start = loss.take(tuning), linear.predictor[rows], linear.predictor[tuning]
    intercept = linear.intercept.copy()
    losses: list[float] = []
    test_trees = np.zeros(len(tuning))
    centres: list[float] = []
    # LightGBM works in single precision with absolute tolerances, so give it residuals near 1.
    left = train.outcome - start - intercept[train.level]
    unit = 1.0 if loss.link.curved else float(np.std(left))
    if unit == 0:
        return NO_TREES

    def objective(trees: Floats, _: Any) -> tuple[Floats, Floats]:
        residual, curvature = train.newton(start + unit * trees + intercept[train.level])
        step = train.intercept_step(residual, curvature, intercept)
        intercept[:] += step
        losses.append(test.total(test_start + unit * test_trees + intercept[test.level]))
        centres.append(float(divide(trees @ train.weight, train.weight.sum())))
        return (curvature * step[train.level] - residual) / unit, curvature

    def watch(trees: Floats, _: Any) -> tuple[str, float, bool]:
        test_trees[:] = trees
        return "unused", 0.0, False

    settings = _settings(len(rows), loss.link.curved, seed, gain)
    data = lightgbm.Dataset(features[rows], params=settings).construct()
    if not any(data.feature_num_bin(j) > 1 for j in range(features.shape[1])):
        return NO_TREES
    booster = lightgbm.Booster(settings, data)
    booster.add_valid(data.create_valid(features[tuning], params=settings), "tuning")
    while len(losses) < MOST_TREES and not booster.update(fobj=objective):
        booster.eval_valid(watch)
        if len(losses) - 1 - np.argmin(losses) >= PATIENCE:
            break
    best = int(np.argmin(losses))
    if not best:
        return NO_TREES

    def predict(new: Floats) -> Floats:
        trees = np.asarray(booster.predict(new, num_iteration=best, num_threads=1))
        return unit * (trees - centres[best])

    first = booster.dump_model(num_iteration=min(best, FIRST_TREES))["tree_info"]
    return Trees(predict, [tree["tree_structure"] for tree in first])


def _settings(rows: int, curved: bool, seed: int, gain: float) -> dict[str, Any]:
    """Choose LightGBM's settings. Where there is little noise, a row counts for several."""
    worth = float(np.clip(gain / USUAL_GAIN, 1, MOST_WORTH))
    return {
        "objective": "none",
        "metric": "none",
        "learning_rate": RATE_WITH_EVENTS if curved else RATE,
        "num_leaves": int(np.clip(worth * np.sqrt(rows) / ROOT_ROWS_PER_LEAF, *LEAVES)),
        "min_data_in_leaf": round(LEAF_ROWS / worth),
        "min_sum_hessian_in_leaf": LEAF_EVENTS if curved else 1e-3,
        "lambda_l2": LEAF_EVENTS / worth,
        "bin_construct_sample_cnt": int(np.clip(rows // 10, *ROWS_FOR_BINS)),
        "feature_pre_filter": False,
        "force_row_wise": True,
        "deterministic": True,
        "num_threads": 1,
        "seed": seed,
        "verbosity": -1,
    }
