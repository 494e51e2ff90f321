"""One test of whether the levels differ at all."""

import numpy as np
from scipy.special import fdtrc

from manyarms.estimation.arrays import Floats
from manyarms.estimation.inference.shared import Reference, SharedError, split_dominant
from manyarms.estimation.inference.variance import Noise


def joint_p_value(estimate: Floats, noise: Noise, shared: SharedError) -> float:
    """The levels' scatter over what their own residuals say that it should be, as an F test.

    With equal variances this is the analysis of variance. Otherwise the two sides still have
    equal means, whatever the noise is like, and Box's degrees of freedom match their spread.
    """
    precision = 1 / noise.typical
    reference, root = Reference.of(precision), np.sqrt(precision)
    pull, scale = reference.pull, precision * shared.pairing(reference)

    # A pattern that one poorly known slope could explain would drown the rest, so leave it out.
    parts = split_dominant(shared.against(reference), noise.typical)
    dominant, rest = (root[:, None] * part for part in parts)
    ignored = np.column_stack([np.sqrt(pull), dominant / np.linalg.norm(dominant, axis=0)])
    kept = 1 - (ignored**2).sum(axis=1)
    scatter = root * (estimate - pull @ estimate)
    scatter -= ignored @ (ignored.T @ scatter)

    variance = scale * noise.variance
    mean = kept @ variance + (rest**2).sum()
    spread = (2 * kept - 1) @ variance**2 + (((ignored.T * variance) @ ignored) ** 2).sum()
    spread += 2 * variance @ (rest**2).sum(axis=1) + ((rest.T @ rest) ** 2).sum()
    between = min(mean**2 / spread, noise.most_freedom)
    within = min(
        mean**2 / ((kept * variance) ** 2 / noise.own_freedom.clip(1)).sum(), noise.most_freedom
    )
    expected = kept @ (scale * noise.unbiased) + (rest**2).sum()
    return float(fdtrc(between, within, scatter @ scatter / expected))
