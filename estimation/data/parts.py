"""The parts of a study, each of which is fitted alone: its periods, and its control outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.periods import encode_periods
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.numerics.arrays import Ints, group_order, group_sums
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Key:
    """The name of one part within its group: its outcome, and its period if there are periods."""

    outcome: str  # the study's own column, or the control's
    period: str | None = None


@dataclass(frozen=True)
class Timeline:
    """What the periods of one outcome share. Each dictionary is by period, in order."""

    time: dict[str, float]
    overlap: pd.DataFrame  # the share of their time, and so of their people, that two periods share
    sizes: dict[str, pd.Series]  # rows, by level
    set_aside: dict[str, int]

    def check_any_fitted(self, failed: dict[str, InputError]) -> None:
        """Raise the first period's error if every period has failed."""
        if len(failed) == len(self.time):
            error = failed[first := next(iter(self.time))]
            raise InputError("No period can be fitted. In {}: {}", first, error.message)


def options_by_outcome(options: Options) -> list[Options]:
    """List the options for the study's outcome, and then those for any control outcome.

    A control is not adjusted for itself, and has no follow-up.
    """
    own = options.model_copy(update={"control_outcome": None})
    if (name := options.control_outcome) is None:
        return [own]
    changes = {
        "outcome": name,
        "covariates": [each for each in options.covariates if each != name],
        "level_covariates": options.level_covariates if options.from_similar else [],
        "subgroups": [],
        "composite": None,
        "composite_weights": {},
        "bands": None,
        "measurement_error": {k: v for k, v in options.measurement_error.items() if k != name},
        "reliability": {k: v for k, v in options.reliability.items() if k != name},
        "baseline": None if isinstance(options.baseline, float) else options.baseline,
        "duration": None,
        "horizon": None,
        "entry": None,
        "competing": None,
        "flag_by": "q_value",  # by any other rule, chance alone would seem to show bias
        "alpha": Options.model_fields["alpha"].default,
    }
    return [own, own.model_copy(update=changes)]


def split_periods(
    frame: pd.DataFrame, records: Ints, set_aside: dict[str, int], options: Options
) -> tuple[Timeline, dict[str, Ints], list[Caution]]:
    """Put the periods of a tally in order. Each of its rows stands for so many `records`.

    Also return each period's rows of the tally, and what is odd about the periods.
    """
    found = encode_periods(frame[options.period])
    ends = np.cumsum(np.bincount(found.code))[:-1]
    level, labels = compound_labels(frame[options.treatment_columns])
    rows = dict(zip(found.labels, np.split(group_order(found.code), ends), strict=True))
    sizes = {
        period: pd.Series(group_sums(level[own], records[own], len(labels)).astype(int), labels)
        for period, own in rows.items()
    }
    time = dict(zip(found.labels, found.time.tolist(), strict=True))
    overlap = pd.DataFrame(found.overlap, found.labels, found.labels)
    return Timeline(time, overlap, sizes, set_aside), rows, found.warnings
