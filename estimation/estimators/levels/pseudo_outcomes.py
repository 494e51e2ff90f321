"""The paper's pseudo-outcome for a level (its section 4.2), of which only the mean is formed:

phi_a = 1(A = a) / pi_a(X) (Y - mu_a(X)) + mu_a(X) - psi_0
"""

from dataclasses import dataclass, field

import numpy as np

from manyarms.estimation.errors import Caution
from manyarms.estimation.estimators.inputs import Scores
from manyarms.estimation.inference.levels import LevelErrors, LevelInfluence
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class LevelScores(Scores):
    """The levels' mean pseudo-outcomes with their errors, and the columns that come with them."""

    influence: LevelInfluence
    errors: LevelErrors
    extrapolated: Mask  # (k,)
    columns: dict[str, Floats]  # further columns of the table
    warnings: list[Caution] = field(default_factory=list)
    absorbed: dict[int, str] = field(default_factory=dict)  # levels that are not estimable, and why


def mean_pseudo_outcomes(
    level: Ints, weight: Floats, residual: Floats, mean_prediction: Floats
) -> Floats:
    """Give mean mu_a(X) + the sum over the level's rows of w_i (Y_i - mu_a(X_i)), for each level.

    With w_i = 1 / (n pi_a(X_i)) this is the sample mean of phi_a, before psi_0 is taken off.
    """
    return mean_prediction + np.bincount(level, weight * residual, len(mean_prediction))
