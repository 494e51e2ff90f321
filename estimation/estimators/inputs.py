"""What an estimator is given: a part of the study, and later its pseudo-outcomes."""

from dataclasses import dataclass, field

import pandas as pd

from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.plain import Family
from manyarms.estimation.nuisance.linear import LinearFit
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Part:
    """What stage 1 gives: the encoded rows of one outcome in one period, and their folds."""

    sample: Sample
    folds: Folds
    family: Family
    options: Options
    start: LinearFit | None = None  # what the estimator fits once, for every fold
    regression: pd.Series | None = None  # the textbook model's effects, by label
    facts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Scores:
    """What stage 3 gives: the pseudo-outcomes. Each estimator adds its own fields."""

    fitted: Floats  # (n,) the outcome model at each row's own treatment
    diagnostics: dict[str, float]
