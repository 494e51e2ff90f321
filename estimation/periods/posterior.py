"""Each level's posterior in one period, given any set of periods.

The variance of a level's effects has the priors that a single period's has: normal for all, or a
mixture in which most levels are alike and a few differ.
"""

from dataclasses import replace

import numpy as np

from manyarms.estimation.arrays import Floats, Mask
from manyarms.estimation.periods.gaussian import Conditional, Record, fit_shape
from manyarms.estimation.pooling.posterior import Posterior
from manyarms.estimation.pooling.priors import candidate_priors


class Course:
    def __init__(self, record: Record) -> None:
        self._record, seen = record, np.isfinite(record.variance)
        self.shape, variance, others = fit_shape(record)
        self._whole = Conditional(record, self.shape)
        priors = candidate_priors(record.gap[seen], record.variance[seen] / len(record.time))
        priors = priors.only(~priors.mixing[priors.shift != 0].any(axis=0))
        probability, _ = priors.weigh_likelihood(self._whole.log_likelihood(priors.variance))
        self._priors = priors.only(probability > 1e-9)
        self._chances = self._weigh(self._whole)
        self._usual = np.array([variance])
        self._others = [Conditional(record, shape) for shape in others]

    def given_all(self, time: float) -> Posterior:
        """Widened for the error in the shape."""
        moments = self._whole.moments(time, self._priors.variance)
        posterior = Posterior.merged(self._chances, *moments, self._priors.family)
        mean, variance = self._whole.moments(time, self._usual)
        others = np.array([each.moments(time, self._usual) for each in self._others])
        doubt = np.mean((others[:, 0] - mean) ** 2 + others[:, 1] - variance, axis=0)
        wider = 1 + np.maximum(doubt, 0) / variance
        return replace(posterior, variances=posterior.variances * wider)

    def given(self, periods: Mask, time: float) -> Posterior:
        part = Conditional(self._record.only(periods), self.shape)
        moments = part.moments(time, self._priors.variance)
        return Posterior.merged(self._weigh(part), *moments, self._priors.family)

    def _weigh(self, conditional: Conditional) -> Floats:
        return self._priors.weigh_likelihood(conditional.log_likelihood(self._priors.variance))[1]
