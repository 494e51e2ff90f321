"""The four stages, and `estimate`, which calls them in turn. The flow calls the same four."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd

from manyarms.estimation.data.folds import split_folds
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.hidden.control import Paired, control_options
from manyarms.estimation.options import Options, validated
from manyarms.estimation.periods.panel import split_panel
from manyarms.estimation.preparation import check_columns, prepare
from manyarms.estimation.result import Result
from manyarms.estimation.threads import MOST_THREADS, libraries


def estimate(
    frame: pd.DataFrame,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    covariates: Sequence[str] = (),
    **options: Any,
) -> Result:
    """Estimate the effect of each level or component of `treatment` on `outcome`.

    docs/options.md lists the options. Raises InputError if they or the data cannot be used.
    """
    named = {"outcome": outcome, "treatment": treatment, "covariates": covariates}
    return run_stages(frame, validated(Options, named | options))


def run_stages(frame: pd.DataFrame, options: Options, fewest: int = 0) -> Result:
    def train(fold: int) -> Any:
        return estimator.train_nuisances(sample, folds, fold, options)

    with thread_limit(options, training=False):
        sample, folds = split(frame, options, fewest)
        estimator = estimator_for(sample, options)
        with (
            thread_limit(options, training=True),
            ThreadPoolExecutor(folds_at_once(options)) as pool,
        ):
            nuisances = list(pool.map(train, range(trainings(options))))
        scores = estimator.build_pseudo_outcomes(sample, folds, nuisances, options)
        del nuisances
        return estimator.sparse_regression(sample, folds, scores, options)


def split(frame: pd.DataFrame, options: Options, fewest: int = 0) -> tuple[Any, Any]:
    """Stage 1: the sample and its folds; with periods, one of each for every period.

    Components that fewer than `fewest` rows have, or lack, are adjusted for and not estimated.
    """
    if options.control_outcome is not None:
        return _split_both(frame, options, fewest)
    if options.period is not None:
        return split_panel(frame, options)
    sample = prepare(frame, options, fewest)
    return sample, split_folds(sample, options)


def _split_both(frame: pd.DataFrame, options: Options, fewest: int) -> tuple[Paired, Paired]:
    check_columns(frame, options)
    frame = frame.reset_index(drop=True)  # so that the two samples' rows can be matched
    own = split(frame, options.model_copy(update={"control_outcome": None}), fewest)
    try:
        control = split(frame, control_options(options), fewest)
    except InputError as error:
        raise InputError(f"control_outcome cannot be fitted. {error}", error.private) from None
    return Paired(own[0], control[0]), Paired(own[1], control[1])


def trainings(options: Options) -> int:
    """How many times the nuisances are trained."""
    return 1 if options.protocol == "paper" else options.folds


def folds_at_once(options: Options) -> int:
    """Our boosting is single-threaded; linear algebra and users' models bring their own threads."""
    boosting = options.outcome_model == "boosting" and isinstance(options.propensity_model, str)
    return MOST_THREADS if boosting else 1


def thread_limit(options: Options, training: bool) -> AbstractContextManager[object]:
    """One thread of linear algebra, where more would only get in each other's way.

    That is while folds train side by side, and throughout for the default weightings: their
    matrices are too thin to share out, or are shared out by blocks of rows.
    """
    named = isinstance(options.outcome_model, str)
    thin = named and options.chosen_weighting in ("balancing", "residual")
    limited = folds_at_once(options) > 1 and not thin if training else thin
    return libraries().limit(limits=1, user_api="blas") if limited else nullcontext()
