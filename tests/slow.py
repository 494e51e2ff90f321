"""Slow solvers that see a risk only as a function, for the fast ones to be tested against."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize


def quadratic_form(risk, k):
    """b and G of R(beta) = -2 b'beta + beta' G beta, found by evaluating it."""
    unit = np.eye(k)
    linear = np.array([(risk(-e) - risk(e)) / 4 for e in unit])
    gram = np.array([[(risk(e + f) - risk(e) - risk(f)) / 2 for f in unit] for e in unit])
    return linear, gram


def best_subset(risk, k, size):
    linear, gram = quadratic_form(risk, k)
    candidates = []
    for support in map(list, combinations(range(k), size)):
        beta = np.zeros(k)
        beta[support] = np.linalg.solve(gram[np.ix_(support, support)], linear[support])
        candidates.append(beta)
    return min(candidates, key=risk)


def constrained_lasso(risk, k, bound):
    """SLSQP finds the signs; solving on that face then gives the digits that it cannot."""
    linear, gram = quadratic_form(risk, k)
    parts = minimize(
        lambda parts: risk(parts[:k] - parts[k:]),
        np.zeros(2 * k),
        method="SLSQP",
        bounds=[(0, None)] * (2 * k),
        constraints={"type": "ineq", "fun": lambda parts: bound - parts.sum()},
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    rough = parts[:k] - parts[k:]
    used = np.flatnonzero(np.abs(rough) > 1e-5)
    signs = np.sign(rough[used])
    system = np.block([[gram[np.ix_(used, used)], signs[:, None]], [signs, 0]])
    beta = np.zeros(k)
    beta[used] = np.linalg.solve(system, np.append(linear[used], bound))[:-1]
    np.testing.assert_allclose(beta, rough, atol=1e-4)
    return beta
