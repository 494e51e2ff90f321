"""Empirical Bayes: the prior is a point mass at zero and centred normals of many widths."""

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.arrays import Floats


def posterior_mean(effect: Floats, variance: Floats) -> Floats:
    """E[psi | effect] when effect ~ N(psi, variance). An infinite variance gives zero."""
    known = np.isfinite(variance) & (variance > 0)
    shrunk = np.where(variance == 0, effect, 0.0)
    effect, variance = effect[known], variance[known]
    if not effect.any():
        return shrunk
    # Prior variances rise by factors of three, from well below the noise to above any effect.
    narrowest = np.quantile(variance, 0.1) / 10
    widest = max(2 * (effect**2 - variance).max(), 10 * narrowest)
    count = int(np.clip(np.log(widest / narrowest) / np.log(3) + 2, 3, 30))
    prior = np.append(0, np.geomspace(narrowest, widest, count))[:, None]

    precision = 1 / (prior + variance)
    likelihood = effect**2 * precision
    likelihood -= likelihood.min(axis=0)
    likelihood = np.exp(-np.minimum(likelihood, 600) / 2) * np.sqrt(precision * variance)
    likelihood /= likelihood.max(axis=0)
    weights = _mixture_weights(likelihood)
    kept = (weights * prior[:, 0]) @ (likelihood * precision) / (weights @ likelihood)
    shrunk[known] = kept * effect
    return shrunk


def _mixture_weights(likelihood: Floats) -> Floats:
    """Maximum likelihood by Newton steps under a sign constraint, from a few EM steps."""
    count, k = likelihood.shape
    weights = np.full(count, 1 / count)
    for _ in range(5):
        weights *= likelihood @ (1 / (weights @ likelihood)) / k

    def objective(weights: Floats) -> float:  # its maximum has weights that sum to 1
        return float(np.log(weights @ likelihood + 1e-300).mean() - weights.sum())

    value = objective(weights)
    for _ in range(50):
        relative = likelihood / (weights @ likelihood)
        hessian = relative @ relative.T / k
        damping = 1e-9 * hessian.diagonal() + 1e-12
        root = np.linalg.cholesky(hessian + np.diag(damping))
        pull = 2 * relative.mean(axis=1) - 1 + damping * weights
        # Stop short of the boundary, so that no level's likelihood can fall to zero.
        step = 0.99 * (nnls(root.T, np.linalg.solve(root, pull))[0] - weights)
        while (improved := objective(weights + step)) < value - 1e-12:
            step /= 2
        weights, gain, value = weights + step, improved - value, improved
        if gain * k < 1e-3:
            break
    return weights / weights.sum()
