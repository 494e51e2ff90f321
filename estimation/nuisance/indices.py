"""Weighted sums of the covariates, along which the trees may cut.

A guideline treats those whose risk score passes a mark. Trees that cut one covariate at a time
cannot follow that edge, and what they miss is in both Y and A. Least squares finds the score's
direction whatever is done with it (Brillinger 1983).
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.multinomial import fit_discriminants
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.numerics.matrices import cross

MOST_INDICES = 2  # of the treatment; each is one more column for every tree
CLEAR = 4  # times what chance gives the strongest of so many directions
# An edge is sought through ever less blur, in the index's standard deviations.
BLURS = np.geomspace(0.15, 0.004, 10)
CLEAR_STEP = 4  # standard errors; with less there is no edge to find
MOST_MOVED = 20  # covariates whose weights are refitted; the others hardly count in the index


def with_indices(sample: Sample) -> Sample:
    """Add any weighted sums of the covariates that clearly predict the treatment."""
    if sample.covariates.continuous.sum() < 2:
        return sample
    indices = _treatment_indices(sample)
    return replace(sample, indices=indices) if indices.shape[1] else sample


def _treatment_indices(sample: Sample) -> Floats:
    """Find the (p, d) directions of the dense covariates that best predict the treatment."""
    dense, weight, (n, p) = sample.covariates.dense, sample.weight, sample.covariates.dense.shape
    if isinstance(levels := sample.treatment, Levels):
        model = fit_discriminants(dense, levels.code, weight, k := len(levels.labels))
        strength, directions = sample.mass * (model.share @ model.means**2), model.project
    else:
        values, vectors = np.linalg.eigh(cross(dense, dense, weight))
        whiten = vectors[:, values > 1e-9 * n] / np.sqrt(values[values > 1e-9 * n])
        pull = cross(dense, levels.values, weight)
        pull -= np.outer(weight @ dense, sample.mean(levels.values))
        pull, k = whiten.T @ pull / levels.spread, len(levels.kept)
        strength, axes = np.linalg.eigh(pull @ pull.T)
        directions = whiten @ axes
    strongest = np.argsort(-strength)[:MOST_INDICES]
    return directions[:, strongest[strength[strongest] > CLEAR * (np.sqrt(k) + np.sqrt(p)) ** 2]]


def sharpened(edge: Floats, dense: Floats, target: Floats, projection: Projection) -> Floats | None:
    """Move the plane edge'(1, x) = 0 to where `target` steps, if it does.

    The index's direction is known only to within its sampling error, and the rows that this puts on
    the wrong side would bias an effect by about a standard error. The step itself shows the plane
    far better. This is smoothed least squares (Seo and Linton 2007), by Gauss and Newton's method.
    """
    features, root = np.column_stack([np.ones(len(dense)), dense]), np.sqrt(projection.weight)
    edge = edge / (features @ edge).std()
    # The largest weight stays as it is, since a plane's equation has no scale.
    moved = np.append(0, 1 + np.argsort(-np.abs(edge[1:]))[1:MOST_MOVED])
    for blur in BLURS:
        step = expit(features @ edge / blur)
        both = np.column_stack([step, features[:, moved] * (step * (1 - step))[:, None], target])
        projection.residualise(both)
        both *= root[:, None]
        inverse = np.linalg.pinv(both[:, :-1].T @ both[:, :-1], hermitian=True)
        slopes = inverse @ (both[:, -1] @ both[:, :-1])
        if slopes[0] ** 2 <= CLEAR_STEP**2 * inverse[0, 0] * both[:, -1].var():
            return None
        move = slopes[1:] / slopes[0]  # in blurs
        edge[moved] += blur * move / max(np.linalg.norm(move), 1)
    return edge
