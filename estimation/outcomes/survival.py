"""The risk of an event by a horizon, where some leave before it.

Each row gets a pseudo-outcome whose mean is its risk if either the hazard of the event or that
of leaving is modelled well. Where nobody leaves, it is the 0/1 outcome itself.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, counted
from manyarms.estimation.models.hazards import Hazard, fit_hazard, hazard_predictors
from manyarms.estimation.outcomes.binary import Binary
from manyarms.estimation.outcomes.plain import refuse

MOST_EXITS = 32  # the times at which people leave are rounded to so many
FEW_FOLLOWED = 0.2  # of those who have no event by the horizon


@dataclass(frozen=True)
class Survival(Binary):
    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name, outcome = self.options.duration, self.options.outcome
        ended, duration = self.column(frame, outcome), self.column(frame, name)
        refuse(
            np.abs(ended * (1 - ended)) > 0, f'With duration, "{outcome}" must be 0 or 1. It is not'
        )
        refuse(duration < 0, f'The duration "{name}" is negative')
        return {"no duration": np.isnan(duration)}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        duration, horizon = self.column(frame, self.options.duration), self.options.horizon
        assert horizon is not None
        if horizon > duration.max():
            raise InputError(
                f"The horizon, {as_text(horizon)}, is past all follow-up in "
                f'"{self.options.duration}". Choose an earlier one, in the same unit.'
            )
        return self.column(frame, self.options.outcome) * (duration <= horizon), None

    def complete(self, sample: Sample, frame: pd.DataFrame) -> Sample:
        horizon, event = float(self.options.horizon or 0), sample.outcome == 1
        time = np.minimum(self.column(frame, self.options.duration), horizon)
        left = ~event & (time < horizon)
        if not left.any():
            return sample
        level = np.zeros(len(time), int)
        if isinstance(sample.treatment, Levels):
            level = sample.treatment.code
        predictors = hazard_predictors(sample)
        events = fit_hazard(predictors, level, time, event, sample.weight)
        leaving = fit_hazard(predictors, level, time, left, sample.weight).relative
        outcome, inflation = _pseudo_outcomes(sample, level, time, left, events, leaving)
        warnings = (*sample.warnings, *self._few_followed(level, event, left))
        return replace(sample, outcome=outcome, precision=1 / inflation, warnings=warnings)

    def _few_followed(self, level: Ints, event: Mask, left: Mask) -> list[str]:
        followed, warnings = ~event & ~left, []
        if (share := followed.sum() / np.sum(~event)) < FEW_FOLLOWED:
            warnings.append(
                f"Only {share:.1%} of those with no event are followed to the horizon, so the "
                "risks lean on the model of who leaves. An earlier horizon would be surer."
            )
        if blind := int(np.sum((group_sums(level, followed) == 0) & (group_sums(level, left) > 0))):
            warnings.append(
                f"{counted(blind, 'levels follow')} nobody to the horizon. "
                "The later risk there is carried over from the other levels."
            )
        return warnings


def _pseudo_outcomes(
    sample: Sample, level: Ints, time: Floats, left: Mask, events: Hazard, leaving: Floats
) -> tuple[Floats, Floats]:
    """The pseudo-outcomes, and their variances over those of the outcomes if nobody had left.

    Those who stay stand in for those who leave, and the event's model corrects for the ways in
    which they differ. Each level has its own share who leave at each time, as in Kaplan and
    Meier's estimate, so with no covariates this is theirs.
    """
    exits, which = _exits(time[left])
    # The exits at which each row is there to leave. An event at the same time comes first.
    last = np.where(sample.outcome == 1, np.searchsorted(exits, time), len(exits)) - 1
    last[left] = which
    k, weight = level.max() + 1, sample.weight
    rate, whole = events.relative * events.of_level[level], events.by(np.array(np.inf))
    unharmed = np.exp(-rate * whole)
    outcome, staying, smooth, added = np.zeros(len(time)), *np.ones((2, len(time))), 0.0
    for j, so_far in enumerate(events.by(exits)):
        there, goes = weight * (last >= j), left & (last == j)
        mass = group_sums(level, there, k)
        gone = group_sums(level[goes], weight[goes], k)
        mean = divide(group_sums(level, there * leaving, k), mass, 1.0)
        relative = np.minimum(leaving / mean[level], 20)
        stays = np.exp(relative * np.log1p(-divide(gone, mass) * (1 - 1e-12))[level])
        later = -np.expm1(rate * (so_far - whole))  # the risk of one who is still unharmed

        outcome[goes] += later[goes] / staying[goes]
        stayers = np.flatnonzero((last >= j) & ~goes)
        staying[stayers] *= stays[stayers]
        outcome[stayers] -= (later * (1 - stays))[stayers] / staying[stayers]
        # For the variance, one more is taken to stay, or the last to leave would make it endless.
        stays = np.exp(np.minimum(relative, 5) * np.log1p(-gone / (mass + 1))[level])
        smooth = np.maximum(smooth * stays, 1e-3)
        added = added + unharmed * later * (1 - stays) / smooth
    outcome += sample.outcome / staying
    return outcome, 1 + divide(np.asarray(added), unharmed * (1 - unharmed))


def _exits(times: Floats) -> tuple[Floats, Ints]:
    """A few times that stand for all, each in the middle of its own, and which is each row's."""
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= MOST_EXITS:
        return distinct, which
    middle = (np.cumsum(counts) - counts / 2) / len(times)
    span = (distinct - distinct[0]) / np.ptp(distinct)  # so that no group is long, either
    group = pd.factorize(((middle + span) * MOST_EXITS / 2).astype(int))[0]
    return group_sums(group, counts * distinct) / group_sums(group, counts), group[which]
