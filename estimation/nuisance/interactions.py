"""How components' effects vary with the features z: tau_j(x) = theta_j + z'gamma_j.

The slopes of all components are fitted together, by ridge regression with the covariates projected
out. Each component's have a normal prior of their own, whose variance is found by moments.
It is zero unless the effect clearly varies, since slopes that fit noise make the errors look small.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtrc

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.assignment import CLEAR, fitting_rows, second_moments
from manyarms.estimation.nuisance.overlap import Weights
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.arrays import Floats, divide, row_blocks, whole_groups
from manyarms.estimation.numerics.design import Design
from manyarms.estimation.numerics.matrices import Matrix, cross, summing_matrix

TOLERANCE, MOST_STEPS = 1e-4, 100  # of conjugate gradients; what they leave is far below the noise
CELLS = 1_000_000  # that are held at once


@dataclass(frozen=True)
class Interactions:
    """The slopes of g components' effects on p features, with their priors and information."""

    slopes: Floats  # (g, p) gamma
    prior: Floats  # (g,) the variance of each slope
    noise: Floats  # (g,) of the outcome, where the component varies
    centre: Floats  # (g, p) the features' mean there, which is whom least squares speaks for
    information: Floats  # (g, p, p) their sums of products there, about that
    df: float  # that the slopes take from the residuals, in rows

    def gain(self, gap: Floats) -> Floats:
        """Give the multipliers that estimate gap'gamma from sums of residual (z - centre) Y."""
        prior, noise = self.prior[:, None, None], self.noise[:, None, None]
        system = prior * self.information + noise * np.eye(gap.shape[1])
        return np.linalg.solve(system, prior * gap[..., None])[..., 0]


def fit_interactions(
    sample: Sample, weights: Weights, squares: Floats, projection: Projection, rest: Floats
) -> Interactions:
    """Estimate how each component's effect varies with the features, by ridge regression.

    `rest` is what constant effects leave, and `squares` are those of the weights' residual.
    """
    features, weight = weights.assignment.features, sample.weight
    rows = fitting_rows(len(rest), len(squares))
    mass = weights.assignment.at(rows)[1] * weight[rows, None].astype(np.float32)
    total = mass.sum(axis=0, dtype=float)
    moments = second_moments(features[rows], mass) * (squares / total)[:, None, None]
    centre = moments[:, 0, 1:] / moments[:, 0, :1]
    information = moments[:, 1:, 1:] - moments[:, 1:, :1] * centre[:, None]
    noise = (weight * rest**2)[rows] @ mass / total + 1e-20 * sample.outcome.var()

    pull = weights.residual.products([features * rest[:, None]], weight)[0].T
    seen = ((pull[:, 1:] - pull[:, :1] * centre) ** 2).sum(axis=1)
    design_effect = _design_effect(sample, weights.residual, features[:, 1:].sum(axis=1) * rest)
    noise *= design_effect
    trace, size = np.trace(information, axis1=1, axis2=2), (information**2).sum(axis=(1, 2))
    df = divide(trace**2, size, 1.0)  # Satterthwaite's
    is_clear = chdtrc(df, divide(seen * df, noise * trace)) < CLEAR
    prior = is_clear * divide(seen - noise * trace, size)

    slopes, varying = np.zeros(centre.shape), np.flatnonzero(prior)
    if len(varying):
        penalty = np.outer(noise / (prior + 1e-300), np.arange(features.shape[1]) > 0)[varying]
        values = sample.components.values[:, weights.assignment.which[varying]]
        terms = Terms(values, features, weight, projection)
        slopes[varying] = _ridge(terms, rest, moments[varying], penalty)[:, 1:]
    signal = prior[:, None] * np.linalg.eigvalsh(information).clip(0)
    spent = design_effect @ (signal / (signal + noise[:, None])).sum(axis=1)
    return Interactions(slopes, prior, noise, centre, information, float(spent))


def _design_effect(sample: Sample, residual: Design, scores: Floats) -> Floats:
    """Estimate how much noisier clusters make the sum of each residual times the `scores`."""
    effect, scores = np.ones(g := residual.shape[1]), sample.weight * scores
    for cluster in (way.cluster for way in sample.ways if way.cluster is not None):
        apart, together, total, pulled = np.zeros((4, g))
        share = np.bincount(cluster) / len(cluster)
        for rows in whole_groups(cluster, CELLS // g + 1):
            first, sums = cluster[rows[0]], np.zeros((cluster[rows[-1]] - cluster[rows[0]] + 1, g))
            for block in row_blocks(len(rows), g, CELLS):
                values, own = residual.rows(rows[block]), scores[rows[block]]
                apart += own**2 @ values**2
                sums += summing_matrix(cluster[rows[block]] - first, own, len(sums)) @ values
            together += (sums**2).sum(axis=0)
            total += sums.sum(axis=0)
            pulled += share[first : first + len(sums)] @ sums
        together += total * (total * (share @ share) - 2 * pulled)  # about their mean
        effect = np.maximum(effect, divide(together, apart))
    return effect


@dataclass(frozen=True)
class Terms:
    """Each component, centred, times each feature. Their coefficients are a (g, q) array."""

    values: Matrix
    features: Floats
    weight: Floats
    projection: Projection

    def times(self, coefficients: Floats) -> Floats:
        """Multiply the terms by (g, q) coefficients, and take the covariates out of the result."""
        mean = self.weight @ self.values / len(self.weight)
        fitted = np.vecdot(self.values @ coefficients - mean @ coefficients, self.features)
        self.projection.residualise(fitted[:, None])
        return fitted

    def products(self, residual: Floats) -> Floats:
        """Give the (g, q) products of the terms with a residual that is free of the covariates."""
        mean, weight = self.weight @ self.values / len(self.weight), self.weight * residual
        return cross(self.features, self.values, weight).T - np.outer(mean, weight @ self.features)


def _ridge(terms: Terms, target: Floats, moments: Floats, penalty: Floats) -> Floats:
    """Solve the ridge regression by conjugate gradients, in orthonormal units."""
    shape = penalty.shape
    diagonal = penalty + 1e-5 * moments[:, :1, 0]  # the moments are in single precision
    root = np.linalg.inv(np.linalg.cholesky(moments + diagonal[:, None] * np.eye(shape[1])))

    def coefficients(units: Floats) -> Floats:
        return (units.reshape(shape)[:, None] @ root)[:, 0]

    def in_units(products: Floats) -> Floats:
        return (root @ products[..., None]).ravel()

    def curvature(units: Floats) -> Floats:
        each = coefficients(units)
        return in_units(terms.products(terms.times(each)) + penalty * each)

    system = LinearOperator((penalty.size, penalty.size), curvature, dtype=float)
    return coefficients(
        cg(system, in_units(terms.products(target)), rtol=TOLERANCE, maxiter=MOST_STEPS)[0]
    )
