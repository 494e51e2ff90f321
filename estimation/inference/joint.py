"""Whether the levels differ at all."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from manyarms.estimation.inference.sandwich import Sandwich
from manyarms.estimation.inference.shared import Reference, SharedError, split_dominant
from manyarms.estimation.numerics.arrays import Floats


def joint_p_value(
    estimate: Floats,
    noise: Sandwich,
    shared: SharedError,
    free: Floats | float,
    known: Floats | None,
) -> float:
    """Test whether the levels differ at all, by an F test of their scatter against their noise.

    With equal variances this is the analysis of variance. Otherwise the two sides still have
    equal means, whatever the noise is like, and Box's (1954) degrees of freedom match their spread.
    `free` multiplies the variances. They are `known` where each level is one row.
    """
    if known is not None:
        noise = replace(noise, variance=known, own=known, typical=known)
        noise = replace(noise, own_df=np.full(len(known), 1e9), pooled_df=1e9)
    precision = 1 / noise.typical
    reference, root = Reference.of(precision), np.sqrt(precision)
    pull, scale = reference.pull, free * precision * shared.pairing(reference)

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
    between = min(mean**2 / spread, noise.pooled_df)
    within = min(mean**2 / ((kept * variance) ** 2 / noise.own_df.clip(1)).sum(), noise.pooled_df)
    expected = kept @ (scale * noise.own) + (rest**2).sum()
    return float(fdtrc(between, within, scatter @ scatter / expected))


def reliability(effect: Floats, variance: Floats, weight: Floats) -> float:
    """Give the share of the effects' spread that is not noise."""
    spread = np.average((effect - np.average(effect, weights=weight)) ** 2, weights=weight)
    noise = np.average(variance, weights=weight)
    return float(1 - noise / spread) if spread > noise else 0.0
