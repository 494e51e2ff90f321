"""Levels over several periods: each period is fitted alone, and then they shrink together."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.parts import Timeline
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.estimators.levels.shrunken import Shrunken
from manyarms.estimation.inference.table import PREDICTIONS
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.shrinkage.periods import Period, link

SHAPE = ["share_lasting", "share_drifting", "share_passing", "drift_persistence"]


@dataclass(frozen=True)
class Unlinked:
    """What the other periods need of one."""

    shrunken: Shrunken
    period: Period


def unlinked(part: Part, scores: LevelScores, shrunken: Shrunken) -> Unlinked:
    """Keep what one period's levels need in order to be shrunk together with the other periods'."""
    sample, levels, luck = part.sample, part.sample.levels, None
    if sample.cluster is not None and sample.cluster_keys is not None:
        weighted = scores.influence.weight * (sample.outcome - scores.fitted)
        influence = divide(weighted, shrunken.scale.differences.std_error[levels.code])
        luck = (
            pd.Series(influence).groupby([levels.code, sample.cluster_keys[sample.cluster]]).sum()
        )
    gaps = shrunken.bayes.gaps()
    return Unlinked(shrunken, Period(0.0, levels.labels, gaps, list(scores.absorbed), luck))


def link_periods(
    timeline: Timeline, periods: Mapping[str, Unlinked]
) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
    """Shrink the periods together, and give each one's columns and how much of an effect lasts."""
    columns: dict[str, dict[str, Floats]] = {}
    if len(periods) < 2:
        shape = {}
        for label, each in periods.items():
            columns[label] = each.shrunken.columns(each.shrunken.bayes.posterior(), {})
    else:
        timed = [replace(x.period, time=timeline.time[label]) for label, x in periods.items()]
        linked, found = link(timed, timeline.overlap.loc[list(periods), list(periods)].to_numpy())
        shape = dict(zip(SHAPE, astuple(found), strict=True))
        for (label, each), own in zip(periods.items(), linked, strict=True):
            means = each.shrunken.means
            others = np.where(own.has_others, means(own.from_others), np.nan)
            predictions = dict(zip(PREDICTIONS, (means(own.forecast), others), strict=True))
            columns[label] = each.shrunken.columns(own.posterior, predictions)
    return {x: pd.DataFrame(columns[x], periods[x].period.labels) for x in periods}, shape
