"""From each row's influence on its level to that level's sampling distribution.

Every cross-fitted estimator of levels hands over an `LevelInfluence`, and all else is derived here:

    variance_a = scale_a (sandwich_a + imbalance_a + others_a + covariates_a)

The last term is for noisy and missing covariates. The outcome model's own error is kept apart, as
loadings, since the levels share it. inference/baseline.py adds that, and the baseline's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.plain import Family, LevelMeans
from manyarms.estimation.families.sampling import MeanErrors
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.joint import joint_p_value
from manyarms.estimation.inference.model_error import ModelError, trace_errors
from manyarms.estimation.inference.sandwich import level_sandwich
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.two_way import combined, two_way
from manyarms.estimation.nuisance.refit import Refit
from manyarms.estimation.numerics.arrays import Floats, divide, group_sums


@dataclass(frozen=True)
class LevelInfluence:
    """The levels' estimates, and how each row moves them.

    Row i moves its level's estimate by weight_i (1 - propensity_i) residual_i.
    """

    estimate: Floats  # (k,) the mean pseudo-outcome
    weight: Floats  # (n,) sums to 1 in each level
    residual: Floats  # (n,)
    model: Refit
    expected: Floats  # (k,) what the model expects of the level's weighted rows
    fitted: Floats  # (n,) the model at the row's own level
    direct: bool  # the estimate is a mean for everyone; otherwise, an excess over everyone
    slopes_df: Floats | float = 0.0  # (k,) that the levels' own slopes took from the residuals
    imbalance: Floats | float = 0.0  # (k,) the variance from imbalance that the weights leave
    lasting: Floats | float = 0.0  # (k,) the part of that which would recur in new rows
    unweighted: Floats | float = 0.0  # (k,) what that part would be without the weights
    propensity: Floats | float = 0.0  # (n,) of the row's own level, for an excess
    others: Floats | float = 0.0  # (k,) the sum of squared influences of other levels' rows
    kept: Floats | float = 1.0  # (k,) the share of the variance that fitting the model leaves


@dataclass(frozen=True)
class LevelErrors:
    """The sampling distributions of the levels' means, and the errors that they share."""

    own: MeanErrors  # each level's, before any baseline
    null_variance: Floats  # (k,) that variance, if the level were an average one
    shared: SharedError
    typical: Floats  # (k,) the variance if the level were as noisy as the others, over its own
    lasting: Floats  # (k,) the share of its variance that would recur with the same case mix
    population_variance: float  # of the mean of f, which matters only beside a given baseline
    transport: (
        Floats | float
    )  # (k,) the slope of an estimate on its level's rate, on the link's scale
    widening: float  # what the outcome model's error multiplies a typical interval by
    model_errors: Sequence[ModelError]  # for each way of clustering
    deviation: Floats  # (n,) each row's pseudo-outcome less its level's estimate
    diagnostics: dict[str, float]


def level_errors(
    sample: Sample,
    family: Family,
    influence: LevelInfluence,
    model_errors: Sequence[ModelError] = (),
) -> LevelErrors:
    """Derive the levels' errors. The outcome model's are traced, unless they are given."""
    levels, weight, model, share = sample.levels, influence.weight, influence.model, sample.shares
    k, base = len(share), sample.within
    residual = (1 - influence.propensity) * influence.residual
    model_errors = model_errors or [trace_errors(way, model, weight) for way in sample.ways]
    sandwiches, shared_errors = [], []
    for way, traced in zip(sample.ways, model_errors, strict=True):
        own = level_sandwich(way, weight, residual, traced.leverage, influence.slopes_df)
        sandwiches.append(own)
        shared_errors.append(SharedError(traced.loadings(own.correlation), own.totals))
    noise, shared = combined(sandwiches, shared_errors)
    scale: Floats = np.ones(k)
    if not influence.direct:  # an excess is already a contrast, and its score ignores m's error
        scale = influence.kept * shared.pairing(Reference.of(share))
        shared = SharedError(np.empty((k, 0)))

    extra = influence.imbalance + influence.others * (share @ noise.design_effect)
    extra += levels.sums(base**2) * np.mean(np.square(sample.calibration_error))
    extra += sample.imputation_variance
    rounding = (1e-12 * np.abs(sample.outcome).max()) ** 2  # all that an exact fit leaves
    whole = noise.moved(scale, extra + rounding)
    shape = whole.df, whole.skew, whole.pooled_df, whole.singletons
    student = StudentErrors(influence.estimate, whole.variance, *shape)
    means = LevelMeans(
        sandwich=student,
        weight=weight,
        influence=weight * (1 - influence.propensity),
        design_effect=noise.design_effect,
        extra=extra,
        scale=scale,
        expected=influence.expected,
        prognosis=model.inside,
        fitted=influence.fitted,
        slope=model.slope,
        leverage=model_errors[0].leverage.rows,
        direct=influence.direct,
    )
    found = family.errors(sample, means)
    known = found.null_variance if sample.has_totals else None
    # Excesses sum to zero, which the joint test allows for itself.
    free = 1.0 if influence.direct else 1 / (1 - share)
    diagnostics = {
        "joint_p_value": joint_p_value(influence.estimate, whole, shared, free, known),
        "residual_variance": noise.pooled,
        "cluster_correlation": noise.correlation,
    }

    # Error that all of a level's rows share would pass for signal in every fold, so the rows'
    # deviations are widened to stand for it too.
    shared = replace(shared, loadings=np.reshape(found.gain, (-1, 1)) * shared.loadings)
    from_model = (shared.against(Reference.of(levels.size)) ** 2).sum(axis=1)
    widening = divide(whole.variance + from_model, noise.variance, 1) * divide(1, noise.kept, 1)
    centred = residual - levels.sums(weight * residual)[levels.code]
    return LevelErrors(
        own=found.errors,
        null_variance=found.null_variance * found.gain**2,
        shared=shared,
        typical=divide(whole.typical, whole.variance, 1.0),
        lasting=divide(influence.lasting, found.null_variance),
        population_variance=_variance_of_mean(sample, model.prognosis) * influence.direct,
        transport=found.transport,
        widening=float(np.sqrt(1 + np.median(divide(from_model, found.errors.variance)))),
        model_errors=model_errors,
        deviation=divide(weight, base) * centred * np.sqrt(widening)[levels.code],
        diagnostics=diagnostics | found.diagnostics,
    )


def _variance_of_mean(sample: Sample, values: Floats) -> float:
    parts: Floats = sample.weight * (values - sample.mean(values)) / sample.mass
    sums = [parts if x.cluster is None else group_sums(x.cluster, parts) for x in sample.ways]
    return float(two_way([each @ each for each in sums]))
