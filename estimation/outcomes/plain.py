"""An outcome that is any number. The other types change what they need to of this one."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Mask
from manyarms.estimation.data.columns import as_numbers
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, counted
from manyarms.estimation.inference.binomial import Rates
from manyarms.estimation.inference.bounds import outcome_range
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.inference.variance import Noise
from manyarms.estimation.models.links import IDENTITY, Link
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Weighted:
    """Each level's weighted mean of the outcome, with what is known of its error."""

    weight: Floats  # (n,) sums to 1 in each level
    reach: Floats  # (n,) how far a row's noise moves its level's estimate
    estimate: Floats  # (k,) as for a plain outcome
    noise: Noise  # likewise
    expected: Floats  # (k,) the weighted mean of the prognosis
    prognosis: Floats  # (n,) strictly within the outcome's scale
    fitted: Floats  # (n,) the same, at the row's own level
    spread: Floats  # (n,) the link's slope at the prognosis
    leverage: Floats  # (n,) of the outcome model, besides the levels' means
    extra: Floats  # (k,) variance that is not from the level's own noise
    scale: Floats | float = 1.0  # what multiplies all of the variance
    direct: bool = True  # the estimate is for everyone; otherwise, it is the level's excess


@dataclass(frozen=True)
class Judged:
    errors: Noise | Rates | Counts
    estimate: Floats
    variance: Floats  # if the level were an average one
    carried: Floats | float = 1.0  # how far the estimate moves with the level's weighted mean
    diagnostics: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Plain:
    options: Options

    link: Link = IDENTITY
    has_events: bool = False
    may_be_totals: bool = False  # a row may be all that a level has, as in a published table

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """The rows to set aside, by reason. Values that cannot be right are refused."""
        return {}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Each row's outcome, and its size if rows differ in that: the outcome is then a rate."""
        return self.column(frame, self.options.outcome).copy(), None  # contiguous, and ours

    def complete(self, sample: Sample, frame: pd.DataFrame) -> Sample:
        """The last word on the sample, once its covariates are encoded."""
        return sample

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        """The least and the most that a mean could be."""
        return outcome_range(outcome)

    def least_linear(self, sample: Sample, mean: Floats, square: float) -> float:
        """The least variance of a count over its mean. Events come whole, so it is Poisson's."""
        return 1.0

    def judge(self, sample: Sample, means: Weighted) -> Judged:
        return Judged(means.noise, means.estimate, means.noise.variance)

    def column(self, frame: pd.DataFrame, name: str | None) -> Floats:
        return as_numbers(frame[name], "outcome" if name == self.options.outcome else "column")


def refuse(rows: Mask, problem: str) -> None:
    if count := int(np.count_nonzero(rows)):
        where = counted(count, "rows")
        raise InputError(f"{problem} in {where}. Correct them, or make them missing.")


def refuse_unless_counts(values: Floats, what: str) -> None:
    refuse(values < 0, f"{what} is negative")
    refuse(np.abs(values - np.round(values)) > 1e-6, f"{what} is a count, but is not whole")
