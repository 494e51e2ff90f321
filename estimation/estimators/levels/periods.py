"""Stage 4 for levels over several periods: each is fitted alone, and then they shrink together."""

from collections.abc import Mapping
from dataclasses import astuple

import numpy as np

from manyarms.estimation.data.parts import Timeline
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators.contract import Effects, Part, Scores
from manyarms.estimation.estimators.levels import uncompared
from manyarms.estimation.estimators.levels.effects import LevelFit
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.inference.table import PREDICTIONS
from manyarms.estimation.numerics.arrays import divide
from manyarms.estimation.shrinkage.periods import Period, link

SHAPE = ["share_lasting", "share_drifting", "share_passing", "drift_persistence"]


def fit_periods(
    timeline: Timeline, periods: Mapping[str, tuple[Part, Scores]]
) -> tuple[dict[str, Effects], dict[str, InputError], dict[str, float]]:
    """Each period's effects or why it has none, and how much of an effect lasts."""
    fits, effects, failed = {}, {}, dict(timeline.failed)
    for label, (part, scores) in periods.items():
        try:
            if isinstance(scores, LevelScores):
                fits[label] = LevelFit(part, scores)
            else:
                effects[label] = uncompared.fit(part, scores)
        except InputError as error:  # such as a baseline level that skips this period
            failed[label] = error
    timeline.check_any_fitted(failed)
    if len(fits) < 2:
        return effects | {label: fit.effects() for label, fit in fits.items()}, failed, {}

    linked, shape = link([_period(timeline, label, fit) for label, fit in fits.items()])
    for (label, fit), own in zip(fits.items(), linked, strict=True):
        others = np.where(own.has_others, fit.posterior_means(own.from_others), np.nan)
        predictions = zip(PREDICTIONS, (fit.posterior_means(own.forecast), others), strict=True)
        effects[label] = fit.effects(own.posterior, dict(predictions))
    return effects, failed, dict(zip(SHAPE, astuple(shape), strict=True))


def _period(timeline: Timeline, label: str, fit: LevelFit) -> Period:
    sample, scores, cluster = fit.sample, fit.scores, timeline.cluster
    influence = scores.influence.weight * (sample.outcome - scores.fitted)
    return Period(
        time=timeline.time[label],
        labels=sample.levels.labels,
        gaps=fit.bayes.gaps(),
        absorbed=list(scores.absorbed),
        level=sample.levels.code,
        cluster=None if cluster is None else cluster[sample.rows].to_numpy(),
        influence=divide(influence, fit.scale.differences.std_error[sample.levels.code]),
    )
