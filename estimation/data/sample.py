"""The usable rows of a frame, encoded."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from manyarms.estimation.data.clusters import Cells
from manyarms.estimation.data.comparable import Uncompared
from manyarms.estimation.data.components import Components
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.people import People
from manyarms.estimation.data.revision import Revision
from manyarms.estimation.errors import Caution
from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, thinned

TRIAL_LEVELS = 200  # that a trial on some of the rows keeps, so that they vary in case mix


@dataclass(frozen=True)
class Pilot:
    """Each row before it was linearised, and the fit that it was linearised round."""

    outcome: Floats
    weight: Floats
    mean: Floats
    poisson: Floats  # the part of the outcome's variance that is in step with that mean


@dataclass(frozen=True)
class Followed:
    """How far each level's follow-up had got when it ended."""

    share: Floats  # of the cumulative hazard that had passed
    at_risk: Floats  # of those without the event, the share that no competing event had ended

    def take(self, levels: Ints) -> "Followed":
        """Keep some of the levels."""
        return Followed(self.share[levels], self.at_risk[levels])


@dataclass(frozen=True)
class TreeTrial:
    """What a trial showed of the trees."""

    gain: float = 0.0  # the share of the variance that they explain, of what smooth terms leave
    error: float = 0.0  # the share of their target that they may leave unfitted


@dataclass(frozen=True)
class Sample:
    """One part's usable rows as arrays, with all that the stages learn about them on the way."""

    outcome: Floats  # (n,) Y, for each unit of the row's size if it has one
    treatment: Levels | Components  # A
    covariates: Covariates  # X
    weight: Floats  # (n,) sampling weights times sizes, with mean 1
    cluster: Ints | None  # (n,) codes
    warnings: tuple[Caution, ...]
    rows: pd.Index  # what tells each apart among the study's records
    precision: Floats | float = 1.0  # (n,) what divides each row's variance, such as its size
    units: float = 1.0  # the trials or the exposure that a weight of 1 stands for
    has_totals: bool = False  # nearly every level is one row, so rows cannot show a level's noise
    # (n,) the part of the outcome that noisy scores would predict, and their calibration does not
    calibration_error: Floats | float = 0.0
    imputation_variance: Floats | float = 0.0  # (k,) what missing covariates add to a level's
    followed: Followed | None = None  # if some levels' follow-up ends early
    response: Floats | float = 1.0  # (n,) the part of the weight that makes up for missing outcomes
    unexplained_missing: Floats | None = None  # (k,) as a share, if some level's stand out
    unfollowed: dict[int, str] = field(default_factory=dict)  # components, and their notes
    indices: Floats | None = None  # (p, d) sums of the dense covariates that trees may cut too
    smooth: Floats | None = None  # (n, q) the smooth terms that the model of levels uses
    trees: TreeTrial | None = None  # if they have earned their place in the outcome model
    linearised: Pilot | None = None  # for a vector's ratios
    set_aside: dict[str, int] = field(default_factory=dict)
    cells: Cells | None = None  # for levels, unless none of them can be compared
    level_covariates: LevelCovariates | None = None  # likewise
    uncompared: tuple[Uncompared, ...] = ()
    # With a second cluster: its codes and cells, and then those of the two together.
    crossed: tuple[tuple[Ints, Cells | None], ...] = ()
    cluster_keys: Ints | None = None  # with periods, what names each cluster in all of them
    model_rows: int | None = None  # in an amendment, those before the revised ones
    people: People | None = None  # for levels

    @property
    def levels(self) -> Levels:
        """The treatment, which must have levels."""
        assert isinstance(self.treatment, Levels)
        return self.treatment

    @property
    def components(self) -> Components:
        """The treatment, which must be a vector."""
        assert isinstance(self.treatment, Components)
        return self.treatment

    @property
    def strata(self) -> Ints:
        """Each row's level, as a code. All the rows of a vector treatment are in one stratum."""
        if isinstance(self.treatment, Levels):
            return self.treatment.code
        return np.zeros(len(self.outcome), int)

    @property
    def is_comparable(self) -> bool:
        """Whether anything can be estimated. That fails where the covariates absorb every level."""
        return self.cells is not None or isinstance(self.treatment, Components)

    @cached_property
    def revision(self) -> Revision:
        """The rows and levels that the model is learnt from."""
        return Revision.of(self.levels, self.model_rows or len(self.outcome))

    @property
    def own_weight(self) -> Floats:
        """The rows' weights, with an amendment's revised rows counted in full."""
        if self.model_rows in (None, len(self.weight)):
            return self.weight
        return self.weight / self.revision.say[self.levels.code]

    @cached_property
    def mass(self) -> float:
        """The sum of the weights, which is the number of rows that the model is learnt from."""
        return float(self.weight.sum())

    @cached_property
    def within(self) -> Floats:
        """Each row's share of its level's weight."""
        return self.levels.shares_within(self.weight)

    def level_means(self, values: Floats) -> Floats:
        """Give each level's weighted mean of the rows' values."""
        return self.levels.sums(self.within * values)

    @property
    def raw_means(self) -> Floats:
        """Each level's mean outcome among those who have one."""
        return self.levels.means(self.outcome, self.weight / self.response)

    @cached_property
    def shares(self) -> Floats:
        """Each level's share of the weight, which is the paper's varpi."""
        return self.levels.sums(self.weight) / self.mass

    @property
    def ways(self) -> list[Self]:
        """The sample under each way of clustering."""
        return [self, *(replace(self, cluster=code, cells=cells) for code, cells in self.crossed)]

    def cut_on(self, rows: Rows = slice(None)) -> Floats:
        """Give the columns that trees may cut: the dense covariates, and any indices."""
        dense = self.covariates.dense[rows]
        return dense if self.indices is None else np.hstack([dense, dense @ self.indices])

    def trial_rows(self, most: int) -> Ints:
        """Choose at most so many rows, in whole levels where there are plenty of those."""
        rows = np.arange(self.model_rows or len(self.outcome))
        strata = self.strata[rows]
        stride = min(len(rows) // most, (strata.max() + 1) // TRIAL_LEVELS)
        rows = rows[strata % max(stride, 1) == 0]
        return rows[thinned(len(rows), most)]

    @property
    def noisiness(self) -> Floats | float:
        """Each row's variance, over that of a row of average precision."""
        return np.mean(self.precision) / self.precision

    def mean(self, values: Floats) -> Floats:
        """Give the weighted mean over the rows of an (n,) or (n, p) array."""
        return self.weight @ values / self.mass
