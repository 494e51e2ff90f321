"""Each component's effect averaged over everyone, as in the paper, or over those who have it.

The outcome model lets an effect vary with the features z, as theta_j + (z - target_j)'gamma_j. Here
target_j is the mean z of those whom the figure is for. With e its residual,

    estimate_j = theta_j + sum_i alpha_ij e_i / sum_i alpha_ij (A_ij - E[A_j | X_i])

For an on/off component that is augmented inverse weighting (Robins, Rotnitzky and Zhao 1994), which
is right if either model is. Where Var(A_j | X) is constant, least squares already weights everyone
alike, and is left as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from manyarms.estimation.errors import Caution, InputError, counted, public
from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.vectors import effects, partially_linear
from manyarms.estimation.estimators.vectors.scores import (
    Correction,
    CrossFit,
    VectorScores,
    start,
    train,
)
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.inference.vectors import VectorInfluence
from manyarms.estimation.nuisance.assignment import fit_assignment
from manyarms.estimation.nuisance.interactions import Interactions, Terms, fit_interactions
from manyarms.estimation.nuisance.overlap import Targets, Weights, fit_weights
from manyarms.estimation.nuisance.vectors import VectorNuisances
from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, divide
from manyarms.estimation.numerics.matrices import cross, summing_matrix
from manyarms.estimation.numerics.threads import in_threads


@dataclass(frozen=True, kw_only=True)
class AverageScores(VectorScores):
    """Scores on which least squares gives the average effects, with the weights that made them."""

    weights: Weights
    targets: Targets
    interactions: Interactions

    def corrected(self, part: Part, free: Ints, influence: VectorInfluence) -> Correction:
        """Move each estimate by the weighted residuals."""
        sample, weights, fitted = part.sample, self.weights, self.interactions
        features, at = weights.assignment.features, np.searchsorted(free, weights.assignment.which)
        root = np.sqrt(sample.weight * sample.noisiness)
        scale = np.sqrt(sample.weight) * root  # from the influence's residual to weight times e
        residual = influence.residual * scale + sample.weight * sample.calibration_error

        def sums(rows: slice) -> Floats:
            alpha, given = weights.at(rows)
            by_fold = summing_matrix(part.folds.fold[rows], residual[rows], part.folds.count)
            moments = (features[rows].T * sample.weight[rows]).astype(np.float32) @ (alpha * given)
            squares = sample.weight[rows].astype(np.float32) @ given**2
            return np.vstack([by_fold @ alpha, by_fold @ given, moments, squares])

        totals = np.sum(in_threads(sums, weights.residual.blocks(), weights.residual.cells), axis=0)
        by_alpha, by_residual, moments, (squares,) = np.split(
            totals, [part.folds.count, 2 * part.folds.count, -1]
        )
        steps = by_alpha / moments[0] - by_residual / squares

        # What the weights leave of the gap to the target is crossed by gamma, at the cost of its
        # noise. What shrinking gamma leaves in turn is a bias, whose variance is the prior's.
        gap = (self.targets.mean - moments / moments[0])[1:].T
        gain = fitted.gain(gap)
        left = gap - (fitted.information @ gain[..., None])[..., 0]
        tilt = np.column_stack([-1 / squares - np.vecdot(gain, fitted.centre), gain]).T
        size = influence.size[at]
        tilt, unit = (tilt / size).astype(np.float32), (1 / moments[0] / size).astype(np.float32)

        def rows(rows: Rows) -> Floats:
            block, (alpha, given) = influence.rows(rows), weights.at(rows)
            alpha *= unit
            given *= features[rows].astype(np.float32) @ tilt
            alpha += given
            alpha *= scale[rows, None].astype(np.float32)
            block[:, at] += alpha
            return block

        estimate, extra = influence.estimate.copy(), np.zeros(len(free))
        estimate[at] += steps.sum(axis=0)
        unit_of = np.arange(len(features)) if sample.cluster is None else sample.cluster
        totals = summing_matrix(unit_of, sample.weight, unit_of.max() + 1) @ features[:, 1:]
        spread = totals.T @ totals / len(features)  # the target's mean is a sample's too
        extra[at] = fitted.prior * np.vecdot(left, left)
        extra[at] += np.vecdot(fitted.slopes @ spread, fitted.slopes) / self.targets.rows
        extra += influence.extra
        return Correction(replace(influence, estimate=estimate, rows=rows, extra=extra), at, steps)


def score(part: Part, nuisances: Sequence[VectorNuisances]) -> VectorScores:
    """Correct each least-squares effect to its average over everyone, or over its takers."""
    sample, components, cross_fit = part.sample, part.sample.components, CrossFit(part, nuisances)
    if part.options.estimand == "indirect" and not components.binary.all():
        dose = components.labels[components.kept[np.argmin(components.binary)]]
        raise InputError(
            'estimand indirect is for on/off components, and "{}" is a dose.', public(dose)
        )
    residuals = partially_linear.residuals(cross_fit)
    scores = partially_linear.scores_of(cross_fit, residuals)
    if sample.covariates.empty:
        return scores
    free = ~np.isin(np.arange(len(components.kept)), list(scores.absorbed))
    assignment = fit_assignment(
        sample, cross_fit.features(), residuals.design, free, cross_fit.propensities()
    )
    if not len(which := assignment.which):
        return scores

    pilot = np.mean([each.pilot for each in nuisances], axis=0)
    own, counts = residuals.design.only(which), _counts(part, pilot[which], assignment.binary)
    weights, targets = fit_weights(sample, assignment, own, counts, scores.covariates_df)
    rest = residuals.target - residuals.design.times(pilot)
    fitted = fit_interactions(sample, weights, residuals.left[which], cross_fit.projection, rest)

    # Take out of the outcome how each effect differs from its mean over the target.
    slopes = np.column_stack([-np.vecdot(fitted.slopes, targets.mean[1:].T), fitted.slopes])
    values, features = components.values[:, which], assignment.features
    varying = Terms(values, features, sample.weight, cross_fit.projection).times(slopes)
    in_mean = float(np.sum(cross(features, values, sample.weight) * slopes.T)) / len(features)
    root, moved = np.sqrt(sample.weight), in_mean * isinstance(part.options.baseline, float)
    contrasts = _contrasts(fitted, targets, which, assignment.binary, len(free))
    changes = {
        "target": scores.target - root * (varying + moved),
        "covariates_df": scores.covariates_df + fitted.df,
        "leverage": scores.leverage + fitted.df / len(features),
        "mean_outcome": scores.mean_outcome - in_mean,
        "notes": [*scores.notes, *targets.notes.items(), *contrasts.items()],
        "differing": list(contrasts),
        "warnings": [_poor_overlap(len(targets.notes))] if targets.notes else [],
    }
    return AverageScores(
        **vars(scores) | changes, weights=weights, targets=targets, interactions=fitted
    )


def _poor_overlap(count: int) -> Caution:
    text = f"{counted(count, 'components are')} next to never given to some kinds of people, or "
    return Caution("poor overlap", f"{text}always. The notes say whom each such figure is for.")


def _counts(part: Part, pilot: Floats, binary: np.ndarray) -> Floats:
    """Give what a row counts for in each component's target, without the component and with it."""
    counts = np.ones((2, len(pilot)))
    if part.options.estimand == "indirect":
        counts[0] = 0
    elif part.sample.linearised:  # rows weigh as their means, which must be the untreated ones
        counts[1] = np.exp(-pilot * binary)
    return counts


def _contrasts(
    fitted: Interactions, targets: Targets, which: Ints, binary: np.ndarray, k: int
) -> dict[int, str]:
    """Note the components whose effect on those who have them is clearly not everyone's."""
    gap = targets.takers[1:].T * binary[:, None]
    error = np.sqrt(fitted.noise * np.vecdot(gap, fitted.gain(gap)))
    statistic = divide(np.vecdot(gap, fitted.slopes), error)
    q = false_discovery_control(np.append(2 * ndtr(-np.abs(statistic)), np.ones(k - len(which))))
    note = "its effect is clearly {} for those who have it than for everyone"
    sides = np.where(statistic > 0, "higher", "lower")
    return {int(which[j]): note.format(sides[j]) for j in np.flatnonzero(q < ALPHA)}


ESTIMATOR = Estimator(
    lambda part: part.options.is_vector and part.options.chosen_weighting == "balancing",
    train,
    score,
    effects.fit,
    start,
)
