"""The value psi_0 that level effects are measured from, and what its own error adds."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from manyarms.estimation.arrays import Floats
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.binomial import Rates
from manyarms.estimation.inference.variance import Noise

LEVEL_PREFIX = "level:"  # names a level that is called "mean" or looks like a number


@dataclass(frozen=True)
class Baseline:
    value: float
    added_variance: Floats  # (k,) var(estimate - baseline) - var(estimate)


def find_baseline(
    choice: float | str,
    labels: list[str],
    estimate: Floats,
    variance: Floats,
    share: Floats,
    errors: Noise | Rates | None = None,
) -> Baseline:
    """`choice` is a number, "mean", "median" or a level's label."""
    if not isinstance(choice, str):
        return Baseline(choice, np.zeros(len(share)))
    if choice == "median":
        value = _median(estimate, share, errors)
        # The median follows the levels that lie within their own error of it.
        closeness = np.log(share / np.sqrt(variance)) - (estimate - value) ** 2 / (2 * variance)
        pull = np.exp(closeness - closeness.max())
        return Baseline(value, np.full(len(share), (pull / pull.sum()) ** 2 @ variance))
    pull = share
    if choice != "mean":
        label = choice if choice in labels else choice.removeprefix(LEVEL_PREFIX)
        if label not in labels:
            raise InputError(
                f'The baseline "{label}" is not median, mean, a number or a level with usable '
                f"rows.{did_you_mean(label, [*labels[:50_000], 'median', 'mean'])}"
            )
        pull = (np.arange(len(share)) == labels.index(label)).astype(float)
    return Baseline(float(pull @ estimate), pull**2 @ variance - 2 * pull * variance)


def _median(estimate: Floats, share: Floats, errors: Noise | Rates | None) -> float:
    if isinstance(errors, Rates) and np.ptp(estimate) > 0:
        # Where most levels have no events, the median rate is zero. Take the value that the
        # levels are as likely to be above as below, which is the median once they are large.
        def imbalance(value: float) -> float:
            return float(share @ errors.upper_tail(errors.to_rate(value))) - 0.5

        return float(brentq(imbalance, -1, 1, xtol=1e-12))
    order = np.argsort(estimate, kind="stable")
    return float(estimate[order[np.searchsorted(np.cumsum(share[order]), 0.5)]])
