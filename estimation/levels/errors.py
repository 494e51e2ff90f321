"""Each level's effect and its error, measured from a baseline."""

import numpy as np

from manyarms.estimation.arrays import divide
from manyarms.estimation.inference.binomial import BinomialErrors
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.table import Errors
from manyarms.estimation.inference.usual import AmongUsual
from manyarms.estimation.inference.variance import Noise
from manyarms.estimation.levels.baseline import Baseline
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.models.projection import LEAST_DRAWS


def errors_from(baseline: Baseline, scores: LevelScores) -> Errors:
    noise, added = scores.errors, baseline.added + (baseline.loadings**2).sum(axis=1)
    if not isinstance(noise, Noise):
        errors = noise.around(baseline.value, baseline.scale, added)
        if baseline.usual is None:
            return errors
        alone = errors.rates if isinstance(errors, BinomialErrors) else errors
        return AmongUsual(alone, baseline.usual)
    own = baseline.scale * noise.variance
    variance = own + added
    # Satterthwaite: what is added rests on all the levels' residuals, or on the sketch's draws.
    doubt = own**2 / noise.freedom + added**2 / min(noise.most_freedom, LEAST_DRAWS)
    return StudentErrors(
        effect=scores.estimate - baseline.value,
        variance=variance,
        freedom=np.minimum(divide(variance**2, doubt, np.inf), noise.freedom),
        skew=noise.skew * (variance > 0),
        lone=noise.lone,
        lone_scale=noise.lone_scale,
        lone_errors=noise.lone_errors,
    )
