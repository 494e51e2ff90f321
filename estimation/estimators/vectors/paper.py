"""The paper's binary and continuous risks for vectors (its section 5.2), exactly as defined there.

With mu_a(x) = g(x) + a'pilot, the sum or integral over a needs only two moments of A:

    b = mean[w (Y - mu_A(X)) A] + (mean g(X) - psi_0) E[A] + E[AA'] pilot
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.estimators.contract import Effects, Estimator
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.vectors.effects import component_table, selection_diagnostics
from manyarms.estimation.nuisance.outcome import Nuisances
from manyarms.estimation.nuisance.vectors import train_vector
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import Fit, choose, fit_sparse

NO_INTERVALS = 'The printed vector risks come with no intervals. Protocol "crossfit" has them.'
FEW_RECURRING = 0.5  # of the rows: with fewer, the estimator is mostly the plug-in, and warns


@dataclass(frozen=True)
class PaperVectorNuisances(Nuisances):
    """The outcome model, the weights and the treatment's moments, from the paper's first fold."""

    prognosis: Floats  # (n,) g(X)
    pilot: Floats  # (k,)
    weight: Floats  # (n,) share_A / pi_A(X), or p(A) / pi_A(X) for doses
    mean: Floats  # (k,) E[A] under the first fold's shares, or under p
    second_moment: Floats  # (k, k) E[AA'] likewise


@dataclass(frozen=True)
class PaperVectorScores(Scores):
    """The paper's risks on its second and third folds, and their baseline."""

    risks: Risks
    baseline: float


def train(part: Part, fold: int) -> PaperVectorNuisances:
    """Train the outcome model and the treatment's density on the paper's first fold."""
    treatment, binary = part.sample.components.rows(), part.sample.components.binary
    if binary.any() and not binary.all():
        raise InputError(
            "The paper prints a risk for on/off components and one for doses, but none for a "
            'mixture. Use protocol "crossfit".'
        )
    first = part.folds.fold == 0
    models, density = train_vector(part.sample, 1.0 * first, np.arange(len(first)), part.options)
    assert density is not None and models.ratio is not None and models.expected is not None
    if not binary.any():
        moments = density.dose_moments()
        return PaperVectorNuisances(models.outcome.whole, models.pilot, models.ratio, *moments)

    patterns = pd.Series([row.tobytes() for row in np.packbits(treatment > 0, axis=1)])
    combination = pd.factorize(patterns)[0]
    share = (np.bincount(combination, first) / first.sum())[combination]
    log_propensity = density.log_conditional(treatment, models.expected + treatment.mean(axis=0))
    weight = share * np.exp(np.minimum(-log_propensity, 300))
    seen = treatment[first]
    moments = seen.mean(axis=0), seen.T @ seen / len(seen)
    return PaperVectorNuisances(models.outcome.whole, models.pilot, weight, *moments)


def score(part: Part, nuisances: Sequence[PaperVectorNuisances]) -> PaperVectorScores:
    """Build the paper's binary or continuous risk on its second and third folds."""
    sample, folds, options = part.sample, part.folds, part.options
    (models,), treatment = nuisances, sample.components.rows()
    binary, second = bool(sample.components.binary.all()), folds.rows(1)
    prognosis, pilot = models.prognosis, models.pilot
    if options.score == "ipw":
        prognosis, pilot = 0 * prognosis, 0 * pilot
    residual = sample.outcome - prognosis - treatment @ pilot
    correction = models.weight * residual * (options.score != "plugin")
    baseline = options.baseline
    if not isinstance(baseline, float):
        baseline = float(models.prognosis[second].mean())

    def risk(rows: np.ndarray) -> Risk:
        given = treatment[rows]
        linear = correction[rows] @ given / len(rows) + models.second_moment @ pilot
        linear += (prognosis[rows].mean() - baseline) * models.mean
        return Risk(linear, given.T @ given / len(rows) if binary else models.second_moment)

    weight = models.weight[second]
    diagnostics = {
        "residual_variance": float(np.mean(residual[second] ** 2)),
        "outcome_mse": float(np.mean(residual[second] ** 2)),
        "largest_weight": weight.max(),
        "share_bounded": 0.0,
    }
    if binary:
        diagnostics["share_recurring"] = float(np.mean(weight > 0))
    risks = Risks.held_out(risk(second), risk(folds.rows(2)))
    return PaperVectorScores(sample.outcome - residual, diagnostics, risks, baseline)


def fit(part: Part, scores: PaperVectorScores) -> Effects:
    """Minimise the risk on the second fold, tune it on the third, and make the table."""
    sample, options, whole = part.sample, part.options, scores.risks.whole
    fits = fit_sparse(scores.risks, options.method, options.sparsity)
    present = np.flatnonzero(whole.diagonal > 0)
    unshrunk = np.full(len(whole.linear), np.nan)
    scale = np.sqrt(whole.diagonal[present])
    if np.linalg.matrix_rank(whole.take(present).gram / np.outer(scale, scale)) == len(present):
        unshrunk = whole.minimiser(present)
    elif options.method == "none":
        raise InputError(
            "G is singular on the paper's second fold, so the risk has no minimum without a "
            "penalty. Choose another method."
        )
    fits["none"] = Fit(unshrunk, np.nan)
    method = choose(fits, options.method)

    shown = {"effect": method, "lasso": "lasso", "subset": "subset", "unshrunk": "none"}
    figures = {column: fits[name].effects for column, name in shown.items()}
    table = component_table(sample, np.arange(len(unshrunk)), figures, {})
    absent = sample.components.kept[whole.diagonal == 0]
    table.loc[absent, "note"] = "never on in the paper's second fold, so its effect is set to 0"
    warnings = [Caution("no intervals", NO_INTERVALS)]
    if (recurring := scores.diagnostics.get("share_recurring", 1.0)) < FEW_RECURRING:
        text = (
            f"Only {recurring:.1%} of the second fold's combinations recur in the first. For the "
            "rest the printed correction vanishes, leaving the plug-in estimator."
        )
        warnings.append(Caution("few recurring", text))
    diagnostics = scores.diagnostics | selection_diagnostics(whole, fits[method].effects)
    return Effects(table, scores.baseline, fits, method, diagnostics, warnings)


ESTIMATOR = Estimator(lambda part: part.options.protocol == "paper", train, score, fit)
