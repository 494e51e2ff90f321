"""The four stages, and `estimate`, which calls them in turn. The flow calls the same four.

A study is a collection of parts: one for each period, of the outcome and of any control outcome.
Stages 2 and 3 take each part alone, and stage 4 brings them together.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from manyarms.estimation.checks.control import with_control
from manyarms.estimation.checks.diagnostics import finish
from manyarms.estimation.checks.periods import over_periods
from manyarms.estimation.data.folds import split_folds
from manyarms.estimation.data.parts import Key, Timeline, options_by_outcome, split_periods
from manyarms.estimation.data.preparation import check_columns, prepare, usable_frame
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.data.screening import screened
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.estimators.contract import Nuisances, Part, Scores
from manyarms.estimation.estimators.levels.periods import fit_periods
from manyarms.estimation.families import choose_family
from manyarms.estimation.families.plain import Family
from manyarms.estimation.nuisance.calibration import calibrate
from manyarms.estimation.nuisance.censoring import with_pseudo_outcome
from manyarms.estimation.nuisance.imputation import with_imputations
from manyarms.estimation.nuisance.indices import with_indices
from manyarms.estimation.nuisance.linearisation import linearise
from manyarms.estimation.numerics.threads import MOST_THREADS, libraries
from manyarms.estimation.options import Options, validated
from manyarms.estimation.result import Result, warned


@dataclass(frozen=True)
class Parts:
    options: Options
    by_key: dict[Key, Part] = field(default_factory=dict)
    timelines: dict[str, Timeline] = field(default_factory=dict)  # by outcome, with periods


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
    checked = validated(Options, named | options)
    frame, cautions = screened(frame, checked)
    result = run_stages(frame, checked, choose_families(frame, checked))
    return warned(result, [*cautions, *result.cautions])


def run_stages(
    frame: pd.DataFrame, options: Options, families: Sequence[Family], fewest: int = 0
) -> Result:
    with thread_limit(options, training=False):
        parts = split(frame, options, families, fewest)
        with (
            thread_limit(options, training=True),
            ThreadPoolExecutor(folds_at_once(options)) as pool,
        ):
            folds = range(trainings(options))
            nuisances = list(pool.map(lambda fold: train_nuisances(parts, fold), folds))
        scores = build_pseudo_outcomes(parts, nuisances)
        del nuisances
        return regress(parts, scores)


def choose_families(frame: pd.DataFrame, options: Options) -> list[Family]:
    """The outcome's, then any control's. Every group and period of the frame shares them."""
    check_columns(frame, options)
    return [choose_family(frame, each) for each in options_by_outcome(options)]


def split(
    frame: pd.DataFrame, options: Options, families: Sequence[Family], fewest: int = 0
) -> Parts:
    """Stage 1: encode each part, and split it into folds.

    Components that fewer than `fewest` rows have, or lack, are adjusted for and not estimated.
    """
    frame, parts = frame.reset_index(drop=True), Parts(options)
    for family in families:
        try:
            _add_parts(parts, frame, family, fewest)
        except InputError as error:
            if family is families[0]:
                raise
            raise InputError(f"control_outcome cannot be fitted. {error}", error.private) from None
    return parts


def train_nuisances(parts: Parts, fold: int) -> dict[Key, Nuisances]:
    """Stage 2, without one fold."""
    return {key: estimator_for(part).train(part, fold) for key, part in parts.by_key.items()}


def build_pseudo_outcomes(
    parts: Parts, nuisances: Sequence[Mapping[Key, Nuisances]]
) -> dict[Key, Scores]:
    """Stage 3, from every fold's nuisances."""
    return {
        key: estimator_for(part).score(part, [fold[key] for fold in nuisances])
        for key, part in parts.by_key.items()
    }


def regress(parts: Parts, scores: Mapping[Key, Scores]) -> Result:
    """Stage 4: the sparse regression, with shrinkage, inference and checks."""
    outcome, control = parts.options.outcome, parts.options.control_outcome
    result = _result(parts, scores, outcome)
    if control is None:
        return result
    scored = {key: (part.sample, scores[key].fitted) for key, part in parts.by_key.items()}
    return with_control(result, _result(parts, scores, control), control, scored)


def _add_parts(parts: Parts, frame: pd.DataFrame, family: Family, fewest: int) -> None:
    def part(rows: pd.DataFrame) -> Part:
        sample, rows = prepare(rows, family, fewest)
        if sample.is_comparable:
            sample = _complete(sample, rows, family)
        return Part(sample, split_folds(sample, options), family, options)

    options = family.options
    if options.period is None:
        parts.by_key[Key(options.outcome)] = part(frame)
        return
    frame, set_aside = usable_frame(frame, family)
    timeline, periods = split_periods(frame, set_aside, options)
    for label, rows in periods.items():
        try:
            parts.by_key[Key(options.outcome, label)] = part(frame.iloc[rows])
        except InputError as error:
            timeline.failed[label] = error
    timeline.check_any_fitted(timeline.failed)
    parts.timelines[options.outcome] = timeline


def _complete(sample: Sample, frame: pd.DataFrame, family: Family) -> Sample:
    """The steps of stage 1 that need a model. Each is fitted on all the rows."""
    options, sample = family.options, replace(sample, units=family.units(sample))
    if options.protocol == "crossfit":
        sample = with_imputations(sample, frame[options.covariates])
    if calibration := calibrate(sample, frame, options):
        warnings = (*sample.warnings, *calibration.warnings)
        sample = replace(sample, covariates=calibration.covariates, warnings=warnings)
    if (follow_up := family.follow_up(frame)) and follow_up[1].any():
        sample = with_pseudo_outcome(sample, *follow_up)
    if calibration:
        sample = replace(sample, calibration_error=calibration.error(sample))
    if options.scale == "log" and options.chosen_kind == "vector":
        sample = linearise(sample, family)
    if options.outcome_model == "boosting" and options.protocol == "crossfit":
        sample = with_indices(sample)
    return sample


def _result(parts: Parts, scores: Mapping[Key, Scores], outcome: str) -> Result:
    if (timeline := parts.timelines.get(outcome)) is None:
        part = parts.by_key[Key(outcome)]
        return finish(part, estimator_for(part).fit(part, scores[Key(outcome)]))
    keys = {label: Key(outcome, label) for label in timeline.time if label not in timeline.failed}
    periods = {label: (parts.by_key[key], scores[key]) for label, key in keys.items()}
    effects, failed, shape = fit_periods(timeline, periods)
    results = {x: finish(periods[x][0], effects[x]) for x in periods if x not in failed}
    return over_periods(timeline, results, failed, shape)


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
