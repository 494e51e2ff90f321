"""Propensities as further columns of the outcome model (compare Bang and Robins 2005).

A level's bias is the covariance of f's error with its propensity. Regressing on the propensities
makes that zero, at a cost of noise that is small and known. Levels with a like case mix have like
propensities, so a few kinds stand for any number of levels.
"""

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.balancing import Features
from manyarms.estimation.nuisance.multinomial import fit_discriminants
from manyarms.estimation.numerics.arrays import Floats, row_blocks, thinned
from manyarms.estimation.numerics.threads import in_threads

MOST_KINDS = 24  # each is two dense columns, which cost time
ROWS_PER_KIND = 100  # of a typical level: a smaller one's noise hides the bias that a kind removes
ROWS_TO_LEARN_FROM = 200_000  # the terms need only span the propensities roughly


def has_large_levels(sample: Sample) -> bool:
    """Say whether levels are so large that what the model misses could rival their noise."""
    return _kinds(sample) > 1 and not sample.covariates.empty


def _kinds(sample: Sample) -> int:
    size = sample.levels.size[: sample.revision.model_levels]
    return int(min(len(size), MOST_KINDS, size @ size / size.sum() / ROWS_PER_KIND))


def propensity_terms(sample: Sample, features: Features) -> Floats:
    """Give each row's chance of going to each of a few kinds of level, plain and tilted.

    Balancing weights multiply a propensity by about a linear function, hence the tilt.
    """
    levels, n, kinds = sample.levels, len(sample.outcome), _kinds(sample)
    k = sample.revision.model_levels
    rows = np.arange(n)
    seen = rows[: sample.model_rows]
    seen = seen[thinned(len(seen), ROWS_TO_LEARN_FROM)]
    model = fit_discriminants(features.at(seen), levels.code[seen], sample.weight[seen], k)
    model = model.merged(kinds)
    columns = np.empty((n, 2 * len(model.share)), np.float32)

    def fill(block: slice) -> None:
        values = features.at(rows[block])
        odds = model.odds(values, np.float64)
        chance = odds / (odds @ np.ones(odds.shape[1]))[:, None]
        along = (values - model.centre) @ (model.project @ model.means.T)
        columns[block] = np.hstack([chance - model.share, chance * along])

    in_threads(fill, row_blocks(n, kinds + features.count, 200_000), n * features.count)
    return columns
