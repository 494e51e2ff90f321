"""Error diagnostics that need a known truth."""

import numpy as np
import pandas as pd

from manyarms.estimation.estimators.inputs import Scores
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.estimators.vectors.scores import VectorScores
from manyarms.estimation.result import Result
from manyarms.estimation.simulation.scenarios import Scenario, true_propensity


def effect_errors(case: Scenario, result: Result) -> dict[str, float]:
    """Score a result against the truth: its squared error, what it selects, and its coverage.

    Levels' squared errors are weighted by their shares, and components' are summed.
    """
    table = result.table.set_index("treatment").loc[case.truth.index]
    has_levels = isinstance(case.treatment, str)
    truth = case.truth - result.baseline * has_levels
    weight = table["n"] / table["n"].sum() if has_levels else 1.0
    real, kept = case.effect != 0, table["subset"] != 0
    return {
        "true_error": float((weight * (table["effect"] - truth) ** 2).sum()),
        "true_error_unshrunk": float((weight * (table["unshrunk"] - truth) ** 2).sum()),
        "support_recall": float((real & kept).sum() / max(real.sum(), 1)),
        "support_precision": float((real & kept).sum() / max(kept.sum(), 1)),
        "coverage": float(truth.between(table["ci_low"], table["ci_high"]).mean()),
    }


def nuisance_errors(case: Scenario, scores: Scores, rows: pd.Index) -> dict[str, float]:
    """Measure the paper's epsilon_n and delta_n, averaged over the sample's `rows` of the case.

    Weights imply a propensity through w = 1 / (n pi). The residual score of a vector has no
    weights, so there delta_n is the error of E[A|X] in residual standard deviations.
    """
    if isinstance(scores, LevelScores):
        relative = true_propensity(case)[rows] * scores.influence.weight * len(scores.fitted) - 1
    elif isinstance(scores, VectorScores):
        residual = (case.frame[case.treatment].to_numpy(float) - case.assignment)[rows]
        relative = (scores.design.rows() - residual) / residual.std(axis=0)
    else:
        return {}
    return {
        "delta_n": float(np.sqrt(np.mean(relative**2))),
        "epsilon_n": float(np.sqrt(np.mean((scores.fitted - case.mean[rows]) ** 2))),
    }
