"""What an estimator must do, and what its last stage hands on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from manyarms.estimation.errors import Caution
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.levels.periods import Unlinked
from manyarms.estimation.estimators.levels.shares import LevelShares
from manyarms.estimation.inference.audit import Trace
from manyarms.estimation.nuisance.outcome import Nuisances
from manyarms.estimation.numerics.arrays import Floats, Ints
from manyarms.estimation.sparse.tuning import Fit


@dataclass(frozen=True)
class Forecast:
    """What some of the rows predicted, beside what the others showed."""

    predicted: Floats
    seen: Floats
    weight: Floats
    unit: Ints  # entries that share one are not independent


@dataclass(frozen=True)
class Effects:
    """What stage 4 gives, and checks/diagnostics.py makes a Result of.

    If `fits` is empty, nothing could be estimated.
    """

    table: pd.DataFrame
    baseline: float = np.nan
    fits: dict[str, Fit] = field(default_factory=dict)
    method: str = "none"
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: Sequence[Caution] = ()
    facts: dict[str, str] = field(default_factory=dict)
    forecast: Forecast | None = None
    trace: Trace | None = None
    unlinked: Unlinked | None = None  # with periods, whose shrunken columns come from them all
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # beside the main one, by name
    shares: LevelShares | None = None
    # For the sensitivity analysis. Of levels: the root mean square of what the covariates moved
    # them by, and each covariate's share in that.
    adjustment: float | None = None
    moved_by: pd.Series | None = None
    # Of a vector: (n,) the outcome apart from the treatment, and the residual degrees of freedom.
    untreated: Floats | None = None
    residual_df: float = 0.0


N = TypeVar("N", bound=Nuisances)
S = TypeVar("S", bound=Scores)


@dataclass(frozen=True)
class Estimator(Generic[N, S]):
    """The functions that carry out each stage of one estimator, and the test of when it applies."""

    applies: Callable[[Part], bool]
    train: Callable[[Part, int], N]  # without that fold
    score: Callable[[Part, Sequence[N]], S]  # from every fold's nuisances
    fit: Callable[[Part, S], Effects]
    start: Callable[[Part], Part] = lambda part: part  # in stage 1, what all the folds share
