"""What stage 3 hands to stage 4 for a treatment with levels."""

from dataclasses import dataclass, field, replace

import numpy as np

from manyarms.estimation.arrays import Floats, Mask, divide
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.binomial import Rates
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.inference.joint import joint_p_value
from manyarms.estimation.inference.shared import SharedError
from manyarms.estimation.inference.variance import Noise
from manyarms.estimation.levels.balancing import Balance
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class LevelScores:
    estimate: Floats  # (k,) the mean pseudo-outcome, before the baseline is taken off
    deviation: Floats  # (n,) each row's pseudo-outcome less its level's estimate
    errors: Noise | Rates | Counts  # each level's own
    null_variance: Floats  # (k,) that variance, if the level were an average one
    shared: SharedError
    usual: Floats  # (k,) the variance if the level were as noisy as the others, over its own
    lasting: Floats  # (k,) the share of its variance that would recur with the same intake
    weight: Floats  # (n,) sums to 1 in each level
    fitted: Floats  # (n,) the outcome model at the row's own level
    prognosis: Floats  # (n,) and without it
    population_variance: float  # of the mean of f, which matters only beside a given baseline
    effective_n: Floats
    extrapolated: Mask
    columns: dict[str, Floats]  # further columns of the table
    diagnostics: dict[str, float]
    warnings: tuple[str, ...] = ()
    absorbed: dict[int, str] = field(default_factory=dict)  # levels that are not estimable, and why


def mean_pseudo_outcomes(
    level: np.ndarray, weight: Floats, residual: Floats, mean_prediction: Floats
) -> Floats:
    """mean mu_a(X) + the sum over the level's rows of w_i (Y_i - mu_a(X_i)).

    With w_i = 1 / (n pi_a(X_i)) this is the sample mean of the paper's pseudo-outcome.
    """
    return mean_prediction + np.bincount(level, weight * residual, len(mean_prediction))


def noise_diagnostics(estimate: Floats, noise: Noise, shared: SharedError) -> dict[str, float]:
    return {
        "joint_p_value": joint_p_value(estimate, noise, shared),
        "residual_variance": noise.pooled,
        "cluster_correlation": noise.correlation,
    }


def modelled(noise: Noise, variance: Floats) -> Noise:
    """For the joint test, where a level is one row and its noise is known from its size."""
    known = np.full(len(variance), 1e9)
    figures = dict.fromkeys(("variance", "unbiased", "typical"), variance)
    return replace(noise, **figures, own_freedom=known, most_freedom=1e9)  # type: ignore[arg-type]


def unmeasured_variance(sample: Sample) -> Floats:
    """What noisy and missing scores add to a level's variance, beyond what its residuals show."""
    base = sample.levels.shares_within(sample.weight)
    return sample.levels.sums(base**2) * np.mean(np.square(sample.unmeasured)) + sample.intake_doubt


def size_columns(sample: Sample, options: Options) -> dict[str, Floats]:
    """Each level's total exposure or trials, under the option's name."""
    names = [name for name in ("exposure", "trials") if getattr(options, name) is not None]
    return {name: sample.levels.sums(np.asarray(sample.precision)) for name in names}


def row_deviations(sample: Sample, weight: Floats, residual: Floats, unseen: Floats) -> Floats:
    """Spread each level's error over its rows, so that folds can be compared.

    Error that all of a level's rows share would pass for signal in every fold, so the
    deviations are widened to stand for it too.
    """
    levels = sample.levels
    centred = residual - levels.sums(weight * residual)[levels.code]
    centred *= np.sqrt(unseen)[levels.code]
    return divide(weight, levels.shares_within(sample.weight)) * centred


def overlap(sample: Sample, balance: Balance) -> tuple[Floats, Mask, dict[str, float]]:
    """Each level's effective size, whether its estimate is extrapolation, and a summary."""
    levels, weight = sample.levels, balance.weight
    effective = 1 / levels.sums(weight**2)
    unadjusted = 1 / levels.sums(levels.shares_within(sample.weight) ** 2)
    negative = levels.sums(np.maximum(-weight, 0))
    extrapolated = balance.out_of_reach | (negative > 0.2) | (effective < 0.1 * unadjusted)
    share = levels.size / len(weight)
    diagnostics = {
        "largest_weight": (weight * levels.size[levels.code]).max(),
        "share_negative_weights": np.mean(weight < 0),
        "imbalance_before": share @ balance.before,
        "imbalance_after": share @ balance.after,
        "share_extrapolated": share @ extrapolated,
    }
    return effective, extrapolated, diagnostics
