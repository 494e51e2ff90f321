"""The risk of an event by a horizon, where some leave before it.

Each row gets a pseudo-outcome whose mean is its risk if either the hazard of the event or that
of leaving is modelled well. Where nobody leaves, it is the 0/1 outcome itself.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Mask
from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, counted
from manyarms.estimation.models.hazards import fit_hazard, hazard_predictors
from manyarms.estimation.models.leaving import follow
from manyarms.estimation.outcomes.binary import Binary
from manyarms.estimation.outcomes.plain import refuse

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
        followed = follow(sample, level, time, left, events, leaving)
        return replace(
            sample,
            outcome=followed.outcome,
            precision=1 / followed.inflation,
            warnings=(*sample.warnings, *_few_followed(event, left, followed.cut_short)),
            level_notes=((followed.cut_short, "follow-up ends early: later risk is carried over"),),
        )


def _few_followed(event: Mask, left: Mask, cut_short: Mask) -> list[str]:
    warnings = []
    if (share := np.sum(~event & ~left) / np.sum(~event)) < FEW_FOLLOWED:
        warnings.append(
            f"Only {share:.1%} of those with no event are followed to the horizon, so the "
            "risks lean on the model of who leaves. An earlier horizon would be surer."
        )
    if count := int(cut_short.sum()):
        warnings.append(
            f"{counted(count, 'levels follow')} next to nobody to the horizon. The later risk "
            "there is the other levels', times the hazard ratio seen until then."
        )
    return warnings
