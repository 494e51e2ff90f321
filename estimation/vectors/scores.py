"""Stage 3 for vectors: a pseudo-outcome, and the design to regress it on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, row_blocks
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.matrices import squares
from manyarms.estimation.models.design import Design, centred
from manyarms.estimation.options import Options
from manyarms.estimation.vectors.adjustment import Spent, absorbed_components, adjustment, spent_by
from manyarms.estimation.vectors.nuisances import Nuisances


@dataclass(frozen=True)
class VectorScores:
    """Rows are already multiplied by the square root of their sampling weight."""

    design: Design
    target: Floats  # (n,)
    fitted: Floats  # (n,) mu(X, A)
    piloted: Floats  # (n,) the treatments' part in that
    mean_outcome: float  # the baseline is this less mean(A)'psi
    absorbed: dict[int, str]  # the components that the covariates determine, and which do
    spent: Spent
    diagnostics: dict[str, float]


def score(
    sample: Sample, folds: Folds, nuisances: Sequence[Nuisances], options: Options
) -> VectorScores:
    components, outcome = sample.components, sample.outcome
    mean_treatment = sample.mean(components.values)
    given = centred(components.values, mean_treatment, components.spread)
    total = squares(components.values, sample.weight, mean_treatment)
    # Each fold's g absorbs mean(A)'pilot for its own pilot; adding that back aligns them.
    prognosis = folds.gather(
        [each.outcome.whole + mean_treatment @ each.pilot for each in nuisances]
    )
    piloted = folds.gather(
        [given.times(each.pilot)[folds.rows(fold)] for fold, each in enumerate(nuisances)]
    )
    residual = outcome - prognosis - piloted
    projection = adjustment(
        sample, folds, [each.outcome for each in nuisances], outcome - piloted, options
    )
    design, left = projection.residual(given, total)
    absorbed = absorbed_components(sample, projection, left / total)
    diagnostics = {"outcome_mse": float(sample.mean(residual**2))}

    if options.chosen_weighting == "residual":
        target, mean_outcome = outcome - sample.mean(outcome), sample.mean(outcome)
        if nuisances[0].expected is not None:
            design, moved = _less_expected(given, folds, nuisances)
            design, left = projection.residual(design, squares(design.values, sample.weight))
            target -= moved
        projection.residualise(target[:, None])
        spent = spent_by(projection, design, left, sample)
    else:
        left = squares(_less_expected(given, folds, nuisances)[0].values, sample.weight)
        design, spent = given, Spent(1.0, np.zeros(len(total)))
        weight, summary = _stabilised(sample, folds, nuisances)
        target = {
            "dr": weight * residual + sample.mean(prognosis) + piloted,
            "ipw": weight * (outcome - sample.mean(outcome)) + sample.mean(outcome),
            "plugin": sample.mean(prognosis) + piloted,
        }[options.score]
        mean_outcome, diagnostics = sample.mean(target), diagnostics | summary
        target -= mean_outcome
    diagnostics["propensity_loss"] = float(np.mean(np.minimum(left / total, 2))) - 1

    if isinstance(options.baseline, float):
        # A known intercept adds one fact: mean(Y) = psi_0 + mean(A)'psi.
        design = design.shifted(mean_treatment)
        target += mean_outcome - options.baseline
    root = np.sqrt(sample.weight)
    return VectorScores(
        design.scaled(root),
        target * root,
        prognosis + piloted,
        piloted,
        float(mean_outcome),
        absorbed,
        spent,
        diagnostics,
    )


def _less_expected(
    given: Design, folds: Folds, nuisances: Sequence[Nuisances]
) -> tuple[Design, Floats]:
    """A less the folds' own E[A|X], which has no sparse form; and the pilot's effect of that."""
    values, moved = np.empty(given.shape), np.empty(len(folds.fold))
    for fold, models in enumerate(nuisances):
        assert models.expected is not None
        members = folds.rows(fold)
        for block in row_blocks(*models.expected.shape):
            values[members[block]] = given.rows(members[block]) - models.expected[block]
            moved[members[block]] = models.expected[block] @ models.pilot
    return centred(values, np.zeros(given.shape[1]), np.ones(given.shape[1])), moved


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
