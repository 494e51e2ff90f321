"""The plain family: any number, with the identity link and Student's test on the sandwich.

The other families inherit from it, and change what they need to.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_numbers
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import IDENTITY, Link
from manyarms.estimation.families.requirements import Requirement, not_negative
from manyarms.estimation.families.sampling import MeanErrors
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.numerics.arrays import Floats, Mask
from manyarms.estimation.options import Options

PILE = 5  # rows that must share the least or greatest value to show that it ends the scale


class Outcome(Protocol):
    """What a family may ask of the outcome's values, to tell whether it applies."""

    @property
    def is_binary(self) -> bool:
        """Whether every value is 0 or 1."""

    def has_long_tail(self, share: float, values: int) -> bool:
        """Say whether it has over `values` values, none negative, and `share` in its top tenth."""


@dataclass(frozen=True)
class LevelMeans:
    """Each level's weighted mean outcome. Its variance is

    scale (design_effect sum_i influence_i^2 var(Y_i) + extra),

    in which a family may put its own var(Y_i) in place of the sandwich's.
    """

    sandwich: StudentErrors
    weight: Floats  # (n,) sums to 1 in each level
    influence: Floats  # (n,) of a row's outcome on its level's estimate
    design_effect: Floats  # (k,) of the clusters
    extra: Floats  # (k,) variance that is not from the level's own noise
    scale: Floats  # (k,)
    expected: Floats  # (k,) the weighted mean of f(X)
    prognosis: Floats  # (n,) f(X), strictly within the outcome's scale
    fitted: Floats  # (n,) the outcome model at the row's own level
    slope: Floats  # (n,) the link's, at the prognosis
    leverage: Floats  # (n,) in the outcome model, besides the levels' means
    direct: bool  # the estimate is for everyone; otherwise, it is the level's excess


@dataclass(frozen=True)
class FamilyErrors:
    """The sampling distribution that a family gives the levels' estimates, and how they move."""

    errors: MeanErrors
    null_variance: Floats  # of the weighted mean, if the level were an average one
    gain: Floats | float = 1.0  # how far the estimate moves with the level's weighted mean
    diagnostics: dict[str, float] = field(default_factory=dict)
    transport: Floats | float = 1.0  # how far it moves with that mean, on the link's scale


@dataclass(frozen=True)
class Ending:
    """How each row's time at risk ended, unless in the outcome or at the horizon."""

    time: Floats
    censored: Mask
    competing: Mask  # in an event that rules the outcome out
    entry: Floats  # when it began; 0 for a row that was followed from the start


class Family:
    """The family of any number, and the methods that the other families override."""

    link = IDENTITY
    has_events = False  # a mean can be exactly 0, and the noise follows the mean
    counts_events = False  # the outcome's total is a count, which may be too small to publish
    mean_is = "number"  # or "probability", which the report shows as a percentage
    may_be_totals = False  # a row may be all that a level has, as in a published table

    def __init__(self, options: Options) -> None:
        self.options = options

    @property
    def textbook_link(self) -> Link:
        """The link of the regression that an analyst would run for levels."""
        return self.link

    def applies(self, outcome: Outcome) -> bool:
        """Say whether this family suits the options and the outcome. This one always does."""
        return True

    def requirements(self) -> list[Requirement]:
        """List what the values of the outcome's columns must satisfy, before they are read."""
        if self.options.scale == "log":
            return [not_negative('scale "log" needs a ratio, but', self.options.outcome)]
        return []

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give each row's outcome, and any size of which that outcome is a rate."""
        return self.column(frame, self.options.outcome), None

    def follow_up(self, frame: pd.DataFrame) -> Ending | None:
        """Say how each row's time at risk began and ended, or give None if there is none."""
        return None

    def units(self, sample: Sample) -> float:
        """Give the events' worth of evidence that a weight of 1 stands for in the penalties."""
        return sample.units

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        """Give the least and the most that a mean could be."""
        low, high = float(outcome.min()), float(outcome.max())
        if ((outcome == low) | (outcome == high)).all():
            return low, high
        if np.count_nonzero(outcome == low) < PILE:
            low = 0.0 if low >= 0 else -np.inf
        return low, high if np.count_nonzero(outcome == high) >= PILE else np.inf

    def event_size(self, sample: Sample, mean: Floats, square: float) -> float:
        """Give the least variance of a count over its mean, which is Poisson's."""
        return 1.0

    def errors(self, sample: Sample, means: LevelMeans) -> FamilyErrors:
        """Give the sampling distribution of the levels' estimates."""
        return FamilyErrors(means.sandwich, means.sandwich.variance)

    def column(self, frame: pd.DataFrame, name: str | None) -> Floats:
        """Read one of the outcome's columns as numbers."""
        return as_numbers(frame[name], "outcome" if name == self.options.outcome else "column")
