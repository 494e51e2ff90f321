"""The risk of an event by a horizon: a 0/1 outcome that censoring may hide.

nuisance/censoring.py replaces it by a pseudo-outcome.
"""

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.families.binary import Binary
from manyarms.estimation.families.plain import Ending, Outcome
from manyarms.estimation.families.requirements import CORRECT, Requirement, not_negative
from manyarms.estimation.numerics.arrays import Floats


class Survival(Binary):
    """The family of events that end a follow-up, whose effects are on the risk by a horizon."""

    @property
    def horizon(self) -> float:
        """The time by which the risk is measured."""
        assert self.options.horizon is not None
        return self.options.horizon

    def applies(self, outcome: Outcome) -> bool:
        """Say whether the study names a duration."""
        return self.options.duration is not None

    def requirements(self) -> list[Requirement]:
        """Require events of 0 or 1, of which at most one ends a duration that is not negative."""
        outcome, competing = self.options.outcome, self.options.competing
        found = [_is_event(outcome), not_negative("The duration", str(self.options.duration))]
        if competing is None:
            return found
        advice = f'Only one event can end a duration, but "{competing}" and "{outcome}" are both 1.'
        once = Requirement(
            "a duration ends once", "two_endings", competing, f"{advice} {CORRECT}", outcome
        )
        return [*found, _is_event(competing), once]

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give 1 for each row whose event came by the horizon, which some row must reach."""
        duration = self.column(frame, self.options.duration)
        if self.horizon > duration.max():
            raise InputError(
                'The horizon, {}, is past all follow-up in "{}". Choose an earlier one, in the '
                "same unit.",
                public(as_text(self.horizon)),
                self.options.duration,
            )
        return self.column(frame, self.options.outcome) * (duration <= self.horizon), None

    def follow_up(self, frame: pd.DataFrame) -> Ending:
        """Say when each row entered, and whether censoring or a competing event ended it."""
        duration = self.column(frame, self.options.duration)
        competing = (self._competing(frame) == 1) & (duration <= self.horizon)
        censored = (self.read(frame)[0] == 0) & ~competing & (duration < self.horizon)
        entry: Floats = np.zeros(len(frame))
        if isinstance(self.options.entry, str):  # at a landmark, everyone enters together
            entry = self.column(frame, self.options.entry)
            entry = np.where(entry > max(entry.min(), 0), entry, 0)
        return Ending(np.minimum(duration, self.horizon), censored, competing, entry)

    def _competing(self, frame: pd.DataFrame) -> Floats:
        name = self.options.competing
        return np.zeros(len(frame)) if name is None else self.column(frame, name)


def _is_event(column: str) -> Requirement:
    advice = f'With duration, "{column}" must be 0 or 1. Recode it so that only the event is 1.'
    return Requirement("every event is 0 or 1", "not_zero_or_one", column, advice)
