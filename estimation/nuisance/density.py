"""pi(A|X) and p(A) for a vector: independent on/off components, and jointly normal doses."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit, logsumexp

from manyarms.estimation.numerics.arrays import Floats, Mask, row_blocks

REFERENCE_ROWS = 500  # over which p(A) is averaged; each costs a pass over all the rows
NEAREST_END = 10  # times nearer to 0 or 1 than its rate, which a linear propensity may pass


@dataclass(frozen=True)
class TreatmentDensity:
    """The density of a vector, both given the covariates and over everyone."""

    binary: Mask  # (k,)
    rate: Floats  # how often each on/off component is on
    covariance: Floats  # of the doses given X
    reference: Floats  # (r, k) E[A|X'] for some training rows; p(A) is the mean of pi(A|X')

    def log_conditional(self, treatment: Floats, expected: Floats) -> Floats:
        """Give log pi(A|X) for the on/off components alone."""
        slope, level = self._bernoulli(expected)
        return np.einsum("ij,ij->i", treatment[:, self.binary], slope) + level

    def ratio(self, treatment: Floats, expected: Floats) -> Floats:
        """Give p(A) / pi(A|X) for each row."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        centre = self.reference[:, ~self.binary].mean(axis=0)

        def natural(expected: Floats) -> tuple[Floats, Floats]:
            """log pi(a|x) = statistic(a)'slope + level, up to a term free of x."""
            slope, level = self._bernoulli(expected)
            mean = (expected[:, ~self.binary] - centre) @ whiten
            return np.hstack([slope, mean]), level - (mean**2).sum(axis=1) / 2

        slopes, levels = natural(self.reference)
        logs = np.empty(len(treatment))
        for rows in row_blocks(len(treatment), len(self.binary) + len(levels)):
            doses = (treatment[rows][:, ~self.binary] - centre) @ whiten
            statistic = np.hstack([treatment[rows][:, self.binary], doses])
            slope, level = natural(expected[rows])
            logs[rows] = logsumexp(statistic @ slopes.T + levels, axis=1) - np.log(len(levels))
            logs[rows] -= np.einsum("ij,ij->i", statistic, slope) + level
        return np.exp(np.clip(logs, -300, 300))

    def dose_moments(self) -> tuple[Floats, Floats]:
        """Give E[A] and E[AA'] under p(A), for the doses alone."""
        second = self.reference.T @ self.reference / len(self.reference) + self.covariance
        return self.reference.mean(axis=0), second

    def _bernoulli(self, expected: Floats) -> tuple[Floats, Floats]:
        on = np.clip(expected[:, self.binary], self.rate / NEAREST_END, None)
        on = np.minimum(on, 1 - (1 - self.rate) / NEAREST_END)
        return logit(on), np.log1p(-on).sum(axis=1)


def fit_density(treatment: Floats, expected: Floats, binary: Mask) -> TreatmentDensity:
    """Estimate the on/off components' rates, and the covariance of the doses' residuals."""
    residual = (treatment - expected)[:, ~binary]
    n, k = residual.shape
    covariance = residual.T @ residual / n
    variance = covariance.diagonal() + 1e-9 * treatment[:, ~binary].var(axis=0)
    # Shrinking the correlations keeps the matrix invertible when k is near n.
    covariance *= n / (n + 2 * k)
    np.fill_diagonal(covariance, np.where(variance > 0, variance, 1.0))
    rate = (treatment[:, binary].sum(axis=0) + 0.5) / (n + 1)
    return TreatmentDensity(binary, rate, covariance, expected[:REFERENCE_ROWS].copy())
