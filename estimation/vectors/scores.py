"""Stage 3 for vectors: a pseudo-outcome, and the design to regress it on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, divide, row_blocks
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.options import Options
from manyarms.estimation.vectors.nuisances import Nuisances


@dataclass(frozen=True)
class VectorScores:
    """Rows are already multiplied by the square root of their sampling weight."""

    design: Floats  # (n, k)
    target: Floats  # (n,)
    fitted: Floats  # (n,) mu(X, A)
    mean_outcome: float  # the baseline is this less mean(A)'psi
    free_share: Floats  # (k,) of each component's variance that the covariates leave
    diagnostics: dict[str, float]


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> VectorScores:
    treatment, outcome = sample.components.values, sample.outcome
    mean_treatment = sample.mean(treatment)
    design = treatment - mean_treatment
    total = np.einsum("ij,ij->j", design, design)
    # Each fold's g absorbs mean(A)'pilot for its own pilot; adding that back aligns them.
    prognosis = folds.gather([each.prognosis + mean_treatment @ each.pilot for each in nuisances])
    piloted, confounded, left = np.empty(len(outcome)), np.empty(len(outcome)), np.zeros(len(total))
    residualise = options.chosen_weighting == "residual"
    for fold, models in enumerate(nuisances):
        members = folds.rows(fold)
        for block in row_blocks(*models.expected.shape):
            rows, centred = members[block], design[members[block]]
            piloted[rows] = centred @ models.pilot
            confounded[rows] = models.expected[block] @ models.pilot
            centred -= models.expected[block]
            left += np.einsum("ij,ij->j", centred, centred)
            if residualise:
                design[rows] = centred

    residual = outcome - prognosis - piloted
    diagnostics = {
        "outcome_mse": float(sample.mean(residual**2)),
        "propensity_loss": float(np.mean(np.minimum(left / total, 2))) - 1,
    }
    if residualise:
        target, mean_outcome = outcome - prognosis - confounded, sample.mean(outcome)
        if not sample.covariates.empty:
            _partial_out(prognosis, design, target, sample)
    else:
        weight, summary = _stabilised(sample, folds, nuisances)
        target = {
            "dr": weight * residual + sample.mean(prognosis) + piloted,
            "ipw": weight * (outcome - sample.mean(outcome)) + sample.mean(outcome),
            "plugin": sample.mean(prognosis) + piloted,
        }[options.score]
        mean_outcome, diagnostics = sample.mean(target), diagnostics | summary

    design -= sample.mean(design)
    target -= sample.mean(target)
    if isinstance(options.baseline, float):
        # A known intercept adds one fact: mean(Y) = psi_0 + mean(A)'psi.
        design += mean_treatment
        target += mean_outcome - options.baseline
    root = np.sqrt(sample.weight)
    design *= root[:, None]
    fitted = prognosis + piloted
    return VectorScores(
        design, target * root, fitted, float(mean_outcome), left / total, diagnostics
    )


def _partial_out(prognosis: Floats, design: Floats, target: Floats, sample: Sample) -> None:
    """Remove, in place, any dependence on g(X) that the smooth model of E[A|X] missed."""
    centred = prognosis - sample.mean(prognosis)
    loading = divide(sample.weight * centred, np.array(sample.weight @ centred**2))
    target -= centred * (loading @ target)
    slopes = loading @ design
    for rows in row_blocks(*design.shape):
        design[rows] -= np.outer(centred[rows], slopes)


def _stabilised(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances]
) -> tuple[Floats, dict[str, float]]:
    """p(A) / pi(A|X), trimmed at sqrt(n) times its typical size and scaled to mean 1."""
    ratio = folds.gather([each.ratio for each in nuisances if each.ratio is not None])
    typical = np.minimum(ratio, np.quantile(ratio, 0.99)).mean()
    bound = typical * np.sqrt(len(ratio)) / 2
    weight = np.minimum(ratio, bound) / typical
    weight /= sample.mean(weight)
    return weight, {
        "largest_weight": weight.max(),
        "share_bounded": float(np.mean(ratio > bound)),
        "effective_share": float(1 / np.mean(weight**2)),
    }
