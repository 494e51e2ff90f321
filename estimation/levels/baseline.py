"""The value psi_0 that level effects are measured from, and what its own error adds."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from manyarms.estimation.arrays import Floats, Ints
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.binomial import Rates
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.usual import Usual
from manyarms.estimation.inference.variance import Noise
from manyarms.estimation.options import LEVEL_PREFIX, Options


@dataclass(frozen=True)
class Baseline:
    """var(estimate - value) = scale var(estimate) + added + |loadings|^2, for each level."""

    value: Floats  # (k,) the same for all, unless each is measured from its parent
    scale: Floats  # (k,)
    added: Floats  # (k,) from the other levels' noise
    loadings: Floats  # (k, r) on the errors of the outcome model
    usual: Usual | None = None  # how far ordinary levels lie from it, if a flag means unusual


def find_baseline(
    options: Options,
    labels: list[str],
    estimate: Floats,
    share: Floats,
    errors: Noise | Rates | Counts | Floats,
    shared: SharedError,
    parent: Ints | None = None,
) -> Baseline:
    """`errors` may be just the variances."""
    choice, k = options.chosen_baseline, len(share)
    variance = errors if isinstance(errors, np.ndarray) else errors.variance
    if not isinstance(choice, str):
        return Baseline(np.full(k, choice), np.ones(k), np.zeros(k), shared.loadings)
    if choice == "median":
        value = np.full(k, _median(estimate, share, errors))
        # The median follows the levels that lie within their own error of it.
        reach = variance + (shared.against(Reference.of(share)) ** 2).sum(axis=1)
        closeness = np.log(share / np.sqrt(reach)) - (estimate - value) ** 2 / (2 * reach)
        pull = np.exp(closeness - closeness.max())
        reference = Reference.of(pull / pull.sum() + 0.001 / k)
        # A level that stands out is not the median, so each is measured against the others.
        stretch = 1 / np.maximum(1 - reference.pull, 1e-4)
    else:
        means = choice == "mean" or options.from_parent
        pull = share if means else _one_level(options, labels)
        reference = Reference.of(pull, parent if options.from_parent else None)
        value, stretch = reference.mean(estimate), np.ones(k)
    pairing = shared.pairing(reference) * stretch**2
    return Baseline(
        value=value,
        scale=pairing * (1 - reference.pull) ** 2,
        added=pairing * reference.noise_of_others(variance),
        loadings=stretch[:, None] * shared.against(reference),
    )


def _one_level(options: Options, labels: list[str]) -> Floats:
    if (position := options.baseline_level(labels)) is None:
        label = str(options.baseline).removeprefix(LEVEL_PREFIX)
        if options.baseline == "parent":
            raise InputError('baseline "parent" needs the option parent, which names a column.')
        raise InputError(
            f'The baseline "{label}" is not median, mean, a number or a level with usable '
            f"rows.{did_you_mean(label, [*labels[:50_000], 'median', 'mean'])}"
        )
    return (np.arange(len(labels)) == position).astype(float)


def _median(estimate: Floats, share: Floats, errors: Noise | Rates | Counts | Floats) -> float:
    order = np.argsort(estimate, kind="stable")
    median = float(estimate[order[np.searchsorted(np.cumsum(share[order]), 0.5)]])
    if not isinstance(errors, Rates | Counts) or np.ptp(estimate) == 0:
        return median

    # Where most levels have no events, the median rate is zero. Take the value that the levels
    # are as likely to be above as below, which is the median once they are large.
    def imbalance(value: float) -> float:
        return float(share @ errors.chance_above(value)) - 0.5

    reach = most = 1.0
    if isinstance(errors, Counts):
        # Skewed noise pulls the median down and leaves the mean, so the remedy stops at the mean.
        if imbalance(most := max(median, float(share @ estimate))) <= 0:
            return most
        reach = 10 * float(np.max(np.abs(estimate) + errors.origin + errors.std_error))
    return float(brentq(imbalance, -reach, most, xtol=1e-13 * reach))
