"""The paper's estimator for levels (its section 4.2), exactly as it is defined there.

The first fold trains the nuisances and gives b's proportions, the second fits, and the third
tunes. The weights are neither normalised nor bounded. The paper has no intervals; these are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators.contract import Effects, Estimator
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.levels.effects import level_importance
from manyarms.estimation.estimators.levels.pseudo_outcomes import mean_pseudo_outcomes
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.baseline import find_baseline
from manyarms.estimation.inference.sandwich import PRIOR_DF
from manyarms.estimation.inference.shared import SharedError
from manyarms.estimation.inference.table import assemble, inference_columns, join_notes
from manyarms.estimation.nuisance.linear import WithinLoss
from manyarms.estimation.nuisance.outcome import Nuisances, predict_outcome
from manyarms.estimation.nuisance.propensity import propensity_ratio
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import choose, fit_sparse, fit_unpenalised


@dataclass(frozen=True)
class PaperLevelNuisances(Nuisances):
    """The outcome model and the inverse propensities, as trained on the paper's first fold."""

    prognosis: Floats  # (n,) f(X)
    intercept: Floats  # (k,) alpha_a
    inverse_propensity: Floats  # (n,) 1 / pi_A(X); 0 for a level that the first fold lacks


@dataclass(frozen=True)
class PaperLevelScores(Scores):
    """The levels' mean pseudo-outcomes on the paper's second and third folds, and their counts."""

    means: Floats  # (2, k) of the pseudo-outcome before psi_0, on the second and third folds
    counts: Ints  # (3, k) rows in each fold
    variance: Floats  # (k,) of the second fold's mean
    effective_n: Floats


def train(part: Part, fold: int) -> PaperLevelNuisances:
    """Train the outcome and propensity models on the first of the paper's three folds."""
    sample, folds, options = part.sample, part.folds, part.options
    levels, everyone = sample.levels, np.arange(len(sample.outcome))
    first = (folds.fold == 0).astype(float)
    prognosis: Floats = np.zeros(len(first))
    intercept: Floats = np.zeros(len(levels.labels))
    if options.score != "ipw":
        loss = WithinLoss(sample.outcome, first, levels.code, len(intercept))
        prognosis = predict_outcome(sample, loss, first > 0, everyone, options).whole
        intercept = divide(levels.sums(first * (sample.outcome - prognosis)), levels.sums(first))
    share = levels.sums(first) / first.sum()
    inverse = divide(propensity_ratio(sample, first, everyone, options), share[levels.code])
    return PaperLevelNuisances(prognosis, intercept, inverse)


def score(part: Part, nuisances: Sequence[PaperLevelNuisances]) -> PaperLevelScores:
    """Average the paper's pseudo-outcomes within each level, on the second and third folds."""
    sample, folds, is_weighted = part.sample, part.folds, part.options.score != "plugin"
    (models,), level, k = nuisances, sample.levels.code, len(sample.levels.labels)
    fitted = models.prognosis + models.intercept[level]
    residual = sample.outcome - fitted
    counts = np.array([np.bincount(level[folds.rows(fold)], minlength=k) for fold in range(3)])
    weight = models.inverse_propensity / counts.sum(axis=1)[folds.fold] * is_weighted
    means = [
        mean_pseudo_outcomes(
            level[rows],
            weight[rows],
            residual[rows],
            models.prognosis[rows].mean() + models.intercept,
        )
        for rows in (folds.rows(1), folds.rows(2))
    ]
    rows = folds.rows(1)
    level, weight, residual = level[rows], weight[rows], residual[rows]
    noise = float(np.mean(residual**2))
    total, squares = group_sums(level, weight, k), group_sums(level, weight**2, k)
    variance = np.maximum(group_sums(level, (weight * residual) ** 2, k), noise * squares)
    # Weights that do not sum to 1 leave some of the first fold's error in alpha_a.
    variance += divide(noise * (1 - total) ** 2, counts[0], noise) + 1e-300
    effective_n = divide(total**2, squares) if is_weighted else counts[0].astype(float)
    diagnostics = {
        "residual_variance": noise,
        "outcome_mse": noise,
        "largest_weight": (weight * counts[1][level]).max(),
        "share_bounded": 0.0,
    }
    return PaperLevelScores(fitted, diagnostics, np.array(means), counts, variance, effective_n)


def paper_risks(means: Floats, counts: Ints, fixed: Floats | None = None) -> Risks:
    """Give the risks on the second and third folds, from their mean pseudo-outcomes less psi_0.

    b takes its proportions from the first fold and G from its own, unless they are `fixed`.
    """
    shares = counts / counts.sum(axis=1, keepdims=True) if fixed is None else np.tile(fixed, (3, 1))
    return Risks.held_out(*(Risk(shares[0] * means[j], shares[j + 1]) for j in (0, 1)))


def fit(part: Part, scores: PaperLevelScores) -> Effects:
    """Minimise the risk on the second fold, tune it on the third, and make the table."""
    sample, levels, options, counts = part.sample, part.sample.levels, part.options, scores.counts
    share, present = sample.shares, counts[:2].all(axis=0)
    kept = np.flatnonzero(present)
    if not len(kept):
        raise InputError("No level has rows in both of the paper's first two folds. Add rows.")
    df = np.maximum(counts[:2, kept].sum(axis=0), PRIOR_DF)
    means = StudentErrors(scores.means[0, kept], scores.variance[kept], df, np.zeros(len(kept)))
    labels, unshared = [levels.labels[j] for j in kept], SharedError(np.empty((len(kept), 0)))
    baseline = find_baseline(options, labels, share[kept] / share[kept].sum(), means, unshared)
    value = float(baseline.value[0])
    centred = (scores.means - value) * present
    fixed = None
    if options.level_weights != "rows":
        fixed = level_importance(levels.labels, share, options)
    risks = paper_risks(centred, counts, fixed)
    fits = fit_sparse(risks, options.method, options.sparsity) | {"none": fit_unpenalised(risks)}
    method = choose(fits, options.method)

    # The two folds' proportions differ, which scales each mean; count that as error too.
    unshrunk, centred = fits["none"].effects[kept], centred[0, kept]
    variance = baseline.difference(means).variance
    errors = StudentErrors(unshrunk, variance + (unshrunk - centred) ** 2, df, means.skew)
    notes = [
        (counts[0] == 0, "absent from the paper's first fold, so its effect is set to 0"),
        (counts[1] == 0, "absent from the paper's second fold, so its effect is set to 0"),
    ]
    columns = {
        "treatment": levels.labels,
        "n": levels.size,
        "effective_n": scores.effective_n,
        "effect": fits[method].effects,
        "mean_outcome": value + fits[method].effects,
        **{name: fits[name].effects for name in ("lasso", "subset")},
        "observed": levels.sums(sample.outcome) / levels.size,
        "note": join_notes(notes, [""] * len(share)),
    }
    table = assemble(
        columns, sort=True, partial=(kept, inference_columns(errors, options, ranked=slice(None)))
    )
    return Effects(table, value, fits, method, scores.diagnostics)


def applies(part: Part) -> bool:
    """Say whether the study asks for the paper's protocol, with a treatment that has levels."""
    return part.options.protocol == "paper" and not part.options.is_vector


ESTIMATOR = Estimator(applies, train, score, fit)
