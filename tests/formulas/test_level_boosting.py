"""Boosting within levels against a plain LightGBM loop, and the regions that its trees name."""

from dataclasses import replace
from itertools import pairwise

import lightgbm
import numpy as np
import pytest
from level_records import LINKS, close, indicators, least_squares, records
from parts import sample_of, split, staged
from scipy.special import expit

from manyarms.estimation import stages
from manyarms.estimation.data.sample import TreeTrial
from manyarms.estimation.nuisance import refit
from manyarms.estimation.nuisance.boosting import boost
from manyarms.estimation.nuisance.linear import LinearFit, WithinLoss, fit_linear
from manyarms.estimation.nuisance.regions import region_gains, with_regions


def stepped(family, design, sizes):
    """Records whose outcome also jumps in one corner of the covariates."""
    frame, options = records(family, design, sizes, own=0)
    corner = (frame["x1"] > 0) & (frame["x2"] > 0)
    rng, bend = np.random.default_rng(0), 3 * corner + np.cos(2 * frame["x1"])
    frame["y"] = frame["y"] + bend if family == "plain" else rng.random(len(bend)) < expit(bend - 2)
    return frame.astype({"y": float}), options | {"outcome_model": "boosting"}


@pytest.fixture(autouse=True)
def _trees_and_no_smooth_terms(monkeypatch):
    """These tests are of the trees themselves, whatever a trial would say of them."""
    monkeypatch.setattr(refit, "chosen_smooth_terms", lambda trial: None)
    monkeypatch.setattr(refit, "try_trees", lambda *given: TreeTrial())


def slow_trees(sample, family, x, start, training, seed):
    """Each tree fits the gradient after a Newton step for the intercepts. A sixth of the rows say
    when to stop: eight trees after the best."""
    (mean, _, slope), curved, rng = LINKS[family], family != "plain", np.random.default_rng(seed)
    y, weight, at = sample.outcome, sample.weight, indicators(sample.levels.code)
    rows = rng.permutation(np.flatnonzero(training))
    if sample.cluster is not None:
        turn = rng.random(sample.cluster.max() + 1)
        rows = np.array(sorted(rows, key=lambda row: turn[sample.cluster[row]]))
    test, train = rows[: len(rows) // 6], rows[len(rows) // 6 :]
    alpha, losses, curves = start.intercept.copy(), [], [np.zeros(len(y))]
    unit = 1 if curved else np.std((y - start.predictor - at @ alpha)[train])
    settings = {
        "objective": "none",
        "learning_rate": 0.15 if curved else 0.25,
        "num_leaves": max(int(len(train) ** 0.5 / 12), 4),
        "min_data_in_leaf": 20,
        "min_sum_hessian_in_leaf": 5 if curved else 1e-3,
        "lambda_l2": 5,
        "bin_construct_sample_cnt": 5000,
        "feature_pre_filter": False,
        "force_row_wise": True,
        "num_threads": 1,
        "seed": seed,
        "verbosity": -1,
    }
    booster = lightgbm.Booster(settings, lightgbm.Dataset(x[train], params=settings))
    while not losses or len(losses) - np.argmin(losses) <= 8:
        mu = mean(start.predictor + curves[-1] + at @ alpha)
        score, curvature = (weight * (y - mu))[train], (weight * slope(mu))[train]
        step = (score @ at[train] - curved * alpha) / (curvature @ at[train] + curved)
        alpha += (step := step.clip(-1, 1) if curved else step)
        mu = mean(start.predictor + curves[-1] + at @ alpha)
        loss = -np.log(np.where(y, mu, 1 - mu)) if curved else (y - mu) ** 2
        losses.append(weight[test] @ loss[test])
        derivatives = (curvature * (at[train] @ step) - score) / unit, curvature
        booster.update(fobj=lambda *_, given=derivatives: given)
        tree = booster.predict(x, start_iteration=len(losses) - 1, num_iteration=1, num_threads=1)
        curves.append(curves[-1] + unit * tree)
    best = np.argmin(losses)
    first = booster.dump_model(num_iteration=min(best, 10))["tree_info"]
    curve = curves[best] - np.average(curves[best][train], weights=weight[train])
    return curve, [tree["tree_structure"] for tree in first]


@pytest.mark.parametrize(
    "family, design, sizes",
    [
        ("plain", "nested weights category", [60] * 6),
        ("binary", "weights", [150] * 6),
        ("plain", "simple", [2000] * 4),
    ],
)
def test_trees_fit_what_the_linear_fit_leaves_out_of_fold(family, design, sizes):
    frame, options = stepped(family, design, sizes)
    parts = split(frame, **options, seed=3)
    (part,) = parts
    ours = stages.train_nuisances(part, 2)
    sample, training = part.sample, part.folds.fold != 2
    loss = WithinLoss(sample.outcome, sample.weight, sample.levels.code, len(sizes))
    start = fit_linear(sample.covariates, replace(loss, link=part.family.link), family != "plain")
    x = np.column_stack([sample.cut_on(), *start.category_effects])
    curve, first = slow_trees(sample, family, x, start, training, 3)
    assert curve.std() > 0.3
    close(ours.prognosis.linear, start.predictor[~training])
    close(ours.prognosis.curve, curve[~training], 1e-6)  # LightGBM's gradients are single
    gains = region_gains(first, sample.cut_on().shape[1])
    assert ours.prognosis.regions == pytest.approx(gains, rel=1e-4)  # and so are its gains


@pytest.mark.parametrize("rows, has_trees", [(49, False), (50, True)])
def test_trees_need_two_hundred_training_rows(rows, has_trees):
    frame, options = stepped("plain", "simple", [rows] * 5)
    ours = stages.train_nuisances(*split(frame, **options), 0)
    assert ours.prognosis.curve.any() == has_trees


@pytest.mark.parametrize("rows, seen, leaves, bins", [(72, 60, 20, 6), (410, 380, 31, 20)])
def test_trees_grow_with_the_rows_and_see_at_most_400_000(rows, seen, leaves, bins, monkeypatch):
    """Rows and bins are in thousands. A sixth of the rows, and at most 20,000, are for tuning."""
    given, dataset, n = [], lightgbm.Dataset, 1000 * rows

    def noted(x, params):
        given.append((len(x), params["num_leaves"], params["bin_construct_sample_cnt"]))
        return dataset(x[:100], params=params)

    monkeypatch.setattr(lightgbm, "Dataset", noted)
    loss = WithinLoss(np.arange(n) % 3.0, np.ones(n), np.zeros(n, int), 1)
    boost(np.zeros((n, 1)), loss, LinearFit(np.zeros(n), np.zeros(1), ()), None, 0, 0)
    assert given == [(1000 * seen, leaves, 1000 * bins)]


def test_a_splits_gain_goes_to_its_sides_alone_and_within_the_splits_above():
    def node(column, gain, left=None, right=None):
        children = {"left_child": left or {}, "right_child": right or {}}
        return {"split_feature": column, "threshold": 0.5, "split_gain": gain} | children

    def cuts(*sides):
        return tuple((abs(side) - 1, 0.5, side > 0) for side in sides)

    # The fifth column is a large category's effect, which names no region.
    tree = node(0, 100, left=node(4, 7, right=node(1, 10, right=node(2, 3, left=node(3, 1)))))
    expected = {cuts(1): 120, cuts(2): 10, cuts(3): 3, cuts(4): 1}
    for above, side, gain in [
        ([(-1,)], 2, 10),
        ([(-1,), (2,), (-1, 2)], 3, 3),
        ([(-1,), (2,), (-3,), (2, -3)], 4, 1),
    ]:
        expected |= {cuts(*outer, last): gain for outer in above for last in (side, -side)}
    assert region_gains([tree, node(0, 20)], 4) == expected


@pytest.mark.parametrize("steps", [2, 24])
def test_up_to_twenty_regions_enter_from_the_strongest_hundred_and_fifty(steps):
    """By forward selection, while the squared t is over 2 log 150, by the sandwich too."""
    frame, options = records(design="weights", sizes=[100] * 4, own=0)
    sample, rng = sample_of(frame, **options), np.random.default_rng(0)
    x, weight, level = sample.covariates.dense, sample.weight, sample.levels.code
    edges = np.quantile(x[:, 0], np.linspace(0.02, 0.98, 29))
    ends = [*pairwise(edges[:25]), *np.sort(rng.uniform(-2, 2, (125, 2))), *pairwise(edges[25:])]
    regions = [((0, low, True), (0, high, False)) for low, high in ends]
    inside = np.column_stack([(x[:, 0] > a[1]) & (x[:, 0] <= b[1]) for a, b in regions]) * 1.0
    slopes = np.r_[(-0.75) ** np.arange(steps), np.zeros(149 - steps), 2, 0.001 * (steps == 2), 0]
    target, given = inside @ slopes + 0.0005 * rng.normal(size=len(x)), x[:, :1] ** 2
    columns, chosen, root = np.c_[x, given, indicators(level)], [], np.sqrt(weight)
    while len(chosen) < 20:
        known, both = np.c_[columns, inside[:, chosen]], np.c_[inside[:, :150], target]
        left = (both - known @ least_squares(known, both, weight)) * root[:, None]
        rest, length = left[:, -1], np.linalg.norm(left[:, :-1], axis=0)
        units = left[:, :-1] / np.where(length > 1e-6, length, np.inf)
        fits = rest @ units
        bars = 2 * np.log(150) * ((units * (rest[:, None] - units * fits)) ** 2).sum(axis=0)
        bars = bars.clip(2 * np.log(150) * (rest @ rest) / (len(x) - len(chosen)))
        if not (fits**2 > bars).any():
            break
        chosen.append(np.argmax(fits**2 * (fits**2 > bars)))
    assert (len(chosen) == 20) == (steps == 24) and 149 in chosen
    gains = [dict(zip(regions, np.arange(152.0, 0, -1), strict=True)), {regions[151]: 0.5}]
    ours = with_regions(given, gains, sample, target, weight, level)
    close(ours, np.c_[given, inside[:, sorted(chosen)]])


@pytest.mark.parametrize("estimand", ["direct", "indirect"])
@pytest.mark.parametrize("rows", [199, 200])
def test_with_two_hundred_rows_a_level_the_refit_takes_the_trees_region_exactly(rows, estimand):
    frame, options = records(sizes=[rows] * 4, own=0, effect=0)
    corner = (frame["x1"] > 0) & frame["flag"]
    frame["x1"], frame["y"] = frame["x1"] > 0, frame["y"] + 4 * corner
    options |= {"outcome_model": "boosting", "estimand": estimand, "folds": 2}
    residual = staged(frame, **options)[2].influence.model.residual
    assert (abs(residual[corner].mean()) < 1e-8) == (rows == 200)
