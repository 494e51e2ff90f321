"""The risk of an event by a horizon: a 0/1 outcome that censoring may hide.

nuisance/censoring.py replaces it by a pseudo-outcome.
"""

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text, refuse
from manyarms.estimation.data.tables import Table
from manyarms.estimation.errors import InputError
from manyarms.estimation.families.binary import Binary
from manyarms.estimation.families.plain import Ending
from manyarms.estimation.numerics.arrays import Floats, Mask


class Survival(Binary):
    @property
    def horizon(self) -> float:
        assert self.options.horizon is not None
        return self.options.horizon

    def applies(self, table: Table) -> bool:
        return self.options.duration is not None

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name, outcome = self.options.duration, self.options.outcome
        ended, duration = self.column(frame, outcome), self.column(frame, name)
        problem = f'With duration, "{outcome}" must be 0 or 1. It is not'
        refuse(np.abs(ended * (1 - ended)) > 0, problem)
        refuse(duration < 0, f'The duration "{name}" is negative')
        other, named = self._competing(frame), f'The competing event "{self.options.competing}"'
        refuse(np.abs(other * (1 - other)) > 0, f"{named} must be 0 or 1. It is not")
        refuse(
            other + ended == 2,
            f'Only one event can end a duration. {named} and "{outcome}" are both 1',
        )
        unknown = np.isnan(other) & (ended == 0)
        return {"no duration": np.isnan(duration), "no word of the competing event": unknown}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        duration = self.column(frame, self.options.duration)
        if self.horizon > duration.max():
            raise InputError(
                f"The horizon, {as_text(self.horizon)}, is past all follow-up in "
                f'"{self.options.duration}". Choose an earlier one, in the same unit.'
            )
        return self.column(frame, self.options.outcome) * (duration <= self.horizon), None

    def follow_up(self, frame: pd.DataFrame) -> Ending:
        duration = self.column(frame, self.options.duration)
        competing = (self._competing(frame) == 1) & (duration <= self.horizon)
        censored = (self.read(frame)[0] == 0) & ~competing & (duration < self.horizon)
        return Ending(np.minimum(duration, self.horizon), censored, competing)

    def _competing(self, frame: pd.DataFrame) -> Floats:
        name = self.options.competing
        return np.zeros(len(frame)) if name is None else self.column(frame, name)
