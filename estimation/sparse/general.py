"""The paper's sparse pseudo-outcome regression (its section 5.1), for a target of one's own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manyarms.estimation.data.folds import deal
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.options import Options, validated
from manyarms.estimation.sparse.risk import Risk, Risks, Split
from manyarms.estimation.sparse.tuning import choose, fit_sparse, tuning_table


@dataclass(frozen=True)
class SparseFit:
    """The effects from the chosen fit, from the lasso and from best subset, with their tuning."""

    effect: Floats  # (k,) the fit that `method` names
    method: str
    lasso: Floats
    subset: Floats
    tuning: pd.DataFrame  # method, sparsity, nonzero, risk


def sparse_regression(
    features: ArrayLike,
    pseudo_outcome: ArrayLike | None = None,
    *,
    level_pseudo_outcomes: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    measure: ArrayLike | None = None,
    gram_measure: ArrayLike | None = None,
    method: str = "auto",
    sparsity: float | None = None,
    folds: int = 5,
    seed: int = 0,
) -> SparseFit:
    """Minimise the paper's general risk by lasso and best subset.

    For n records and a treatment with m possible values a,

        R(beta) = -2 mean_i [phi1_i V_{A_i}'beta + sum_a measure_a phi2_{i,a} V_a'beta]
                  + sum_a gram_measure_a (V_a'beta)^2

    features: V, (m, k).
    pseudo_outcome: phi1, (n,).
    level_pseudo_outcomes: phi2, (n, m). Give either or both.
    observed: A, (n,), each record's row of `features`. By default record i has row i.
    measure: (m,). By default the observed shares.
    gram_measure: (m,). By default `measure`.
    """
    if method not in ("auto", "lasso", "subset"):
        raise InputError('method must be auto, lasso or subset, not "{}".', method)
    tuning = {"method": method, "sparsity": sparsity, "folds": folds, "seed": seed}
    validated(Options, {"outcome": "y", "treatment": "a", **tuning})
    given = pseudo_outcome if pseudo_outcome is not None else level_pseudo_outcomes
    if given is None:
        raise InputError("Give pseudo_outcome, level_pseudo_outcomes or both.")
    if np.ndim(features) != 2:
        raise InputError(
            "features must have one row per treatment value and one column per effect."
        )
    n, (m, k) = len(np.atleast_1d(given)), np.shape(features)
    if n < folds:
        raise InputError("{} records cannot be split into {} folds.", n, folds)
    design = _array("features", features, (m, k))
    own = np.zeros(n) if pseudo_outcome is None else _array("pseudo_outcome", pseudo_outcome, (n,))
    each = None
    if level_pseudo_outcomes is not None:
        each = _array("level_pseudo_outcomes", level_pseudo_outcomes, (n, m))
    first, second = _measure("measure", measure, m), _measure("gram_measure", gram_measure, m)
    value = _observed(observed, n, m, needed=pseudo_outcome is not None or first is None)

    def risk(rows: np.ndarray) -> Risk:
        shares = np.bincount(value[rows], minlength=m) / rows.sum() if first is None else first
        pull = group_sums(value[rows], own[rows], m) / rows.sum()
        if each is not None:
            pull += shares * each[rows].mean(axis=0)
        mass = shares if second is None else second
        return Risk(pull @ design, (design.T * mass) @ design)

    whole = risk(np.ones(n, bool))
    _check_bounded(whole)
    fold = deal(value if n > m else np.zeros(n, int), None, folds, np.random.default_rng(seed)).fold
    splits = (Split(risk(fold != j), risk(fold == j), np.mean(fold == j)) for j in range(folds))
    fits = fit_sparse(Risks(whole, tuple(splits)), method, sparsity)
    method = choose(fits, method)
    lasso, subset = fits["lasso"].effects, fits["subset"].effects
    return SparseFit(fits[method].effects, method, lasso, subset, tuning_table(fits))


def _array(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("{} must hold numbers.", name) from None
    if array.shape != shape:
        raise InputError("{} has shape {}, where {} is needed.", name, array.shape, shape)
    if not np.isfinite(array).all():
        raise InputError("{} holds missing or infinite values.", name)
    return array


def _measure(name: str, values: ArrayLike | None, m: int) -> Floats | None:
    if values is None:
        return None
    measure = _array(name, values, (m,))
    if (measure < 0).any():
        raise InputError("{} is negative somewhere, which leaves the risk unbounded below.", name)
    return measure


def _observed(observed: ArrayLike | None, n: int, m: int, needed: bool) -> Ints:
    if observed is None:
        if needed and n != m:
            raise InputError(
                "There are {} records and {} rows of features, so give observed.", n, m
            )
        return np.arange(n) if needed else np.zeros(n, int)
    value = _array("observed", observed, (n,))
    if not np.isin(value, np.arange(m)).all():
        raise InputError("observed must hold row numbers of features, from 0 to {}.", m - 1)
    return value.astype(int)


def _check_bounded(risk: Risk) -> None:
    """Refuse a risk that has no minimum, which is where b lies outside the range of G."""
    scale = np.sqrt(risk.diagonal)
    unit = divide(1, scale, 1.0)
    values, vectors = np.linalg.eigh(risk.gram * np.outer(unit, unit))
    flat = vectors[:, values < 1e-12 * max(values[-1], 1)]
    slope = flat @ (flat.T @ (risk.linear * unit))
    if np.linalg.norm(slope) > 1e-5 * np.linalg.norm(risk.linear * unit):
        raise InputError(
            "The risk is unbounded below: the pseudo-outcomes pull on feature {} in a direction "
            "where gram_measure has no mass. Use one measure for both terms, or drop that "
            "feature.",
            np.abs(slope).argmax(),
        )
