"""The usable rows of a frame, encoded."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, Mask
from manyarms.estimation.data.clusters import Cells
from manyarms.estimation.data.comparable import Uncompared
from manyarms.estimation.data.components import Components
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.traits import Traits

if TYPE_CHECKING:
    from manyarms.estimation.outcomes.plain import Plain


@dataclass(frozen=True)
class Pilot:
    """Each row before it was linearised, and the fit that it was linearised round."""

    outcome: Floats
    weight: Floats
    mean: Floats
    poisson: Floats  # the part of the outcome's variance that is in step with that mean


@dataclass(frozen=True)
class Sample:
    outcome: Floats  # (n,) for each unit of the row's size, if it has one
    outcome_type: "Plain"
    treatment: Levels | Components
    covariates: Covariates
    weight: Floats  # (n,) sampling weights times sizes, with mean 1
    cluster: Ints | None  # (n,) codes
    warnings: tuple[str, ...]
    rows: pd.Index  # of the frame
    precision: Floats | float = 1.0  # (n,) what divides each row's variance, such as its size
    units: float = 1.0  # the trials or the exposure that a weight of 1 stands for
    # (n,) the part of the outcome that noisy scores would predict, and their calibration does not
    unmeasured: Floats | float = 0.0
    intake_doubt: Floats | float = 0.0  # (k,) the variance that missing covariates add to a level
    level_notes: tuple[tuple[Mask, str], ...] = ()  # (k,) which levels each note is for
    linearised: Pilot | None = None  # for a vector's ratios
    set_aside: dict[str, int] = field(default_factory=dict)
    cells: Cells | None = None  # for levels, unless none of them can be compared
    traits: Traits | None = None  # likewise
    uncompared: tuple[Uncompared, ...] = ()

    @property
    def levels(self) -> Levels:
        assert isinstance(self.treatment, Levels)
        return self.treatment

    @property
    def components(self) -> Components:
        assert isinstance(self.treatment, Components)
        return self.treatment

    @property
    def has_totals(self) -> bool:
        """Nearly every level is one row, so rows cannot show how noisy a level is."""
        k = len(self.levels.labels)
        return self.outcome_type.may_be_totals and len(self.outcome) - k < max(5, k / 19)

    @property
    def noisiness(self) -> Floats | float:
        """Each row's variance, over that of a row of average precision."""
        return np.mean(self.precision) / self.precision

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over rows of an (n,) or (n, p) array."""
        return self.weight @ values / len(self.weight)
