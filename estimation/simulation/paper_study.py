"""The paper's simulation study: uniform levels, and nuisances with errors of a chosen size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from manyarms.estimation.data.folds import deal
from manyarms.estimation.estimators.levels.paper import paper_risks
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums
from manyarms.estimation.sparse.risk import Risks
from manyarms.estimation.sparse.tuning import fit_lasso

BASELINE = 2.0
SCORES = ("dr", "ipw", "plugin")
ACCURACIES = (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
FOLDS = 5


@dataclass(frozen=True)
class Cell:
    """The propensity's error is (n/k)^-alpha, and the outcome model's (n/k)^-beta."""

    n: int = 1000
    k: int = 100
    s: int = 2
    alpha: float = 0.25
    beta: float = 0.25


def sweeps() -> dict[str, list[Cell]]:
    """List the settings of the paper's four sweeps, and then of our sweeps of n, k and s."""
    return {
        "sparse, beta": [Cell(beta=beta) for beta in ACCURACIES],
        "dense, beta": [Cell(s=100, beta=beta) for beta in ACCURACIES],
        "sparse, alpha": [Cell(alpha=alpha) for alpha in ACCURACIES],
        "dense, alpha": [Cell(s=100, alpha=alpha) for alpha in ACCURACIES],
        "n": [Cell(n=n) for n in (1000, 2000, 4000, 8000, 16000)],
        "k": [Cell(n=8000, k=k) for k in (25, 50, 100, 200, 400)],
        "s": [Cell(n=8000, s=s) for s in (1, 2, 5, 10, 25)],
    }


def run_cell(cell: Cell, runs: int, seed: int) -> pd.DataFrame:
    """Simulate one setting, and give each estimator's mean squared error with its own error."""
    errors = pd.DataFrame(
        [_one_run(cell, np.random.default_rng([seed, run])) for run in range(runs)]
    )
    summary = pd.DataFrame({"mse": errors.mean(), "mse_error": errors.sem()})
    return summary.rename_axis("estimator").reset_index()


def _one_run(cell: Cell, rng: np.random.Generator) -> dict[str, float]:
    n, k = cell.n, cell.k
    truth = np.append(np.zeros(k - cell.s), rng.uniform(0.25, 2, cell.s))
    level = rng.integers(k, size=n)
    outcome = BASELINE + truth[level] + rng.standard_normal(n)
    propensity_size, outcome_size = (n / k) ** -cell.alpha, (n / k) ** -cell.beta
    propensity = expit(logit(1 / k) + rng.normal(propensity_size, propensity_size, n))
    own_error = rng.normal(outcome_size, outcome_size, n)

    def fold_means(fold: Ints, folds: int) -> tuple[Ints, dict[str, Floats]]:
        """(folds, k) counts, and means of each pseudo-outcome less psi_0."""
        where = fold.astype(int) * k + level

        def sums(values: Floats) -> Floats:
            return group_sums(where, values, folds * k).reshape(folds, k)

        counts = np.bincount(where, minlength=folds * k).reshape(folds, k)
        rows = counts.sum(axis=1, keepdims=True)
        # Every row has a normal error at every level. Only sums matter at the other levels.
        others = rng.normal((rows - counts) * outcome_size, np.sqrt(rows - counts) * outcome_size)
        plugin = truth + (sums(own_error) + others) / rows
        residual = outcome - BASELINE - truth[level] - own_error
        ipw = sums(outcome / propensity) / rows - BASELINE
        return counts, {
            "dr": plugin + sums(residual / propensity) / rows,
            "ipw": ipw,
            "plugin": plugin,
        }

    thirds, paper = fold_means(rng.permutation(n) % 3, 3)
    counts, means = fold_means(deal(level, None, FOLDS, rng).fold, FOLDS)
    rows, share = counts.sum(axis=1).astype(float), counts.sum(axis=0) / n
    estimates: dict[str, Floats] = {"zero": np.zeros(k)}
    for score in SCORES:
        estimates[f"classical_{score}"] = rows @ means[score] / n
        estimates[f"printed_{score}"] = fit_lasso(paper_risks(paper[score][1:], thirds)).effects
        mass = np.outer(rows, share)
        risks = Risks.from_fold_sums(mass * means[score], mass, rows)
        estimates[f"crossfit_{score}"] = fit_lasso(risks).effects
    return {name: float(np.mean((effects - truth) ** 2)) for name, effects in estimates.items()}
