"""Fit the lasso and best subset, at a given sparsity or a cross-validated one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from manyarms.estimation.numerics.arrays import Floats, Ints, divide
from manyarms.estimation.sparse.lasso import constrained_path, penalised_path
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.subset import subset_path

PATIENCE = 10  # a costly path stops this many candidates after its best
# The candidates run from where nothing is kept to where next to nothing is lost.
PAPER_BOUNDS, PAPER_SPAN = 50, (1e-3, 10)  # of the L1 norm of b_j / G_jj; correlation can pass it
THRESHOLDS, LOWEST_THRESHOLD = 45, 0.05  # for a diagonal G; the lowest is of the median pull
PENALTIES = np.geomspace(1, 1e-6, 120)  # otherwise, of the largest pull
EVERY_SIZE, SIZE_STEP, MOST_STEPS = 20, 0.1, 40  # for subsets: each small size, then a tenth more
Path = Callable[[Risk, np.ndarray], Iterator[Floats]]


@dataclass(frozen=True)
class Fit:
    """A sparse fit: its effects, its cross-validated risk, and its tuning curve."""

    effects: Floats  # (k,)
    risk: float  # cross-validated
    # One row per candidate: sparsity, number of non-zero effects, cross-validated risk.
    curve: Floats = field(default_factory=lambda: np.empty((0, 3)))


def fit_lasso(risks: Risks, sparsity: float | None = None) -> Fit:
    """Fit the lasso, at a given bound on the L1 norm or else at a tuned penalty.

    The bound is on the plain norm. A tuned penalty acts on standardised columns.
    """
    whole = risks.whole
    if sparsity is not None:
        return _tune(risks, constrained_path, np.array([sparsity]), norm=1)
    if risks.paper:
        widest = np.abs(divide(whole.linear, whole.diagonal)).sum()
        span = PAPER_SPAN[0], 1 if whole.is_diagonal else PAPER_SPAN[1]
        bounds = np.append(0, widest * np.geomspace(*span, PAPER_BOUNDS))
        return _tune(risks, constrained_path, bounds, norm=1)

    scale = np.sqrt(whole.diagonal)
    pull = divide(np.abs(whole.linear), scale)
    if not pull.any():
        return _tune(risks, constrained_path, np.zeros(1), norm=1)
    steps = pull.max() * PENALTIES
    if whole.is_diagonal:
        lowest = LOWEST_THRESHOLD * np.median(pull[pull > 1e-9 * pull.max()])
        steps = np.geomspace(pull.max(), lowest, THRESHOLDS)
    penalties = np.concatenate([[1e6 * pull.max()], steps, [0]])
    # The best penalty follows the noise, which is larger in a training split than in the whole.
    noisier = np.sqrt(len(risks.splits) / (len(risks.splits) - 1))

    def path(risk: Risk, penalties: Floats) -> Iterator[Floats]:
        return penalised_path(risk, penalties * (1 if risk is whole else noisier), scale)

    return _tune(risks, path, penalties, norm=1)


def fit_subset(risks: Risks, sparsity: float | None = None) -> Fit:
    """Fit best subset, at a given number of effects or else at a tuned one."""
    k = len(risks.whole.linear)
    if sparsity is None:
        return _tune(risks, subset_path, _sizes(k), norm=0)
    # A search reaches a size through the smaller ones, as it does when tuning.
    size = int(min(sparsity, k))
    sizes = _sizes(k)
    return _tune(risks, subset_path, np.append(sizes[sizes < size], size), norm=0, forced=True)


def fit_sparse(risks: Risks, method: str, sparsity: float | None) -> dict[str, Fit]:
    """Fit the lasso and best subset. `sparsity` binds the one that `method` names."""
    return {
        "lasso": fit_lasso(risks, sparsity if method == "lasso" else None),
        "subset": fit_subset(risks, sparsity if method == "subset" else None),
    }


def extend_sparse(fits: dict[str, Fit], whole: Risk, is_bounded: bool) -> dict[str, Fit]:
    """Give further columns of a diagonal G their effects, at the earlier columns' thresholds.

    This is how an amendment rates revised levels without tuning again. The lasso's threshold is
    read from its optimality conditions, and `is_bounded` says that it had a bound on the plain
    norm. Best subset's lies midway between the least gain that it kept and the most that it left.
    """
    lasso, subset = fits["lasso"], fits["subset"]
    first, later = slice(len(lasso.effects)), slice(len(lasso.effects), None)
    linear, gram = whole.linear, whole.gram

    scale = np.ones(len(gram)) if is_bounded else np.sqrt(gram)
    penalty = divide(np.abs(linear[first] - gram[first] * lasso.effects), scale[first]).max()
    soft = divide(np.sign(linear) * np.maximum(np.abs(linear) - penalty * scale, 0), gram)

    gain, is_kept = divide(linear**2, gram), subset.effects != 0
    cut = (gain[first][is_kept].min(initial=np.inf) + gain[first][~is_kept].max(initial=0)) / 2
    hard = np.where(gain > cut, divide(linear, gram), 0)
    return {
        "lasso": replace(lasso, effects=np.append(lasso.effects, soft[later] + 0.0)),
        "subset": replace(subset, effects=np.append(subset.effects, hard[later])),
    }


def fit_unpenalised(risks: Risks) -> Fit:
    """Fit every effect without a penalty, for a diagonal G."""
    return cross_validate(risks, lambda risk: divide(risk.linear, risk.gram))


def cross_validate(risks: Risks, solve: Callable[[Risk], Floats]) -> Fit:
    """Score a second stage that has nothing to tune."""
    risk = sum(split.share * split.test.value(solve(split.train)) for split in risks.splits)
    return Fit(solve(risks.whole), float(risk))


def choose(fits: dict[str, Fit], method: str) -> str:
    """Name the fit to report: the one asked for, or else that with the least risk."""
    if method != "auto":
        return method
    return min((name for name in fits if name != "none"), key=lambda name: fits[name].risk)


def tuning_table(fits: dict[str, Fit]) -> pd.DataFrame:
    """Make a table of every fit's tuning curve."""
    rows = [(name, *point) for name, fit in fits.items() for point in fit.curve]
    return pd.DataFrame(rows, columns=["method", "sparsity", "nonzero", "risk"])


def _sizes(k: int) -> Ints:
    if k <= EVERY_SIZE:
        return np.arange(k + 1)
    steps = min(int(np.log(k / EVERY_SIZE) / SIZE_STEP) + 2, MOST_STEPS)
    larger = np.geomspace(EVERY_SIZE, k, steps).round().astype(int)
    return np.unique(np.append(np.arange(EVERY_SIZE), larger))


def _tune(risks: Risks, path: Path, grid: np.ndarray, norm: int, forced: bool = False) -> Fit:
    """Follow every split's path in step, and take the best candidate (the last if `forced`)."""
    curve = np.empty(0)
    walks = [map(split.test.value, path(split.train, grid)) for split in risks.splits]
    shares = np.array([split.share for split in risks.splits])
    for values in zip(*walks, strict=True):
        curve = np.append(curve, shares @ np.array(values))
        if not forced and len(curve) - 1 - curve.argmin() >= PATIENCE and curve[-1] > curve.min():
            break
    solutions = np.concatenate(list(path(risks.whole, grid[: len(curve)])))
    best = len(curve) - 1 if forced else int(curve.argmin())
    nonzero = np.count_nonzero(solutions, axis=1)
    sparsity = np.abs(solutions).sum(axis=1) if norm else nonzero
    points = np.column_stack([sparsity, nonzero, curve])
    return Fit(solutions[best] + 0.0, float(curve[best]), points)  # + 0.0 turns -0.0 into 0.0
