"""The four stages. `estimate` calls them in turn, and the flow calls the same four as tasks.

A study is a collection of parts: one for each period, of the outcome and of any control outcome.
Each stage takes each part alone, and only the levels' figures meet at the end.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import pandas as pd

from manyarms.estimation.checks.control import TAKES_TIME, luck_of, takes_time, with_control
from manyarms.estimation.checks.diagnostics import finish
from manyarms.estimation.checks.periods import over_periods, with_shrunken
from manyarms.estimation.checks.regression import regression_effects
from manyarms.estimation.data.folds import split_folds
from manyarms.estimation.data.parts import Key, Timeline, options_by_outcome, split_periods
from manyarms.estimation.data.preparation import prepare, usable_frame
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.data.tables import Table
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.estimators.contract import Nuisances, Part, Scores
from manyarms.estimation.estimators.levels.periods import Unlinked, link_periods
from manyarms.estimation.families import choose_family
from manyarms.estimation.families.plain import Ending, Family
from manyarms.estimation.nuisance.calibration import calibrate
from manyarms.estimation.nuisance.censoring import with_pseudo_outcome
from manyarms.estimation.nuisance.imputation import with_imputations
from manyarms.estimation.nuisance.indices import with_indices
from manyarms.estimation.nuisance.linearisation import linearise
from manyarms.estimation.numerics.threads import MOST_THREADS, libraries
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result


@dataclass(frozen=True)
class Parts:
    options: Options
    by_key: dict[Key, Part] = field(default_factory=dict)
    timelines: dict[str, Timeline] = field(default_factory=dict)  # by outcome, with periods


@dataclass(frozen=True)
class Fitted:
    """One part's result, and what the other parts need of it."""

    result: Result
    unlinked: Unlinked | None
    luck: pd.DataFrame | None  # beside a control outcome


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


def choose_families(table: Table, options: Options) -> list[Family]:
    """The outcome's, then any control's. Every group and period of the table shares them."""
    return [choose_family(table, each) for each in options_by_outcome(options)]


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
            raise of_outcome(error, family, options) from None
    return parts


def timeline_of(frame: pd.DataFrame, family: Family) -> tuple[Timeline, dict[str, pd.Index]]:
    """Also return each period's usable rows."""
    frame, set_aside = usable_frame(frame, family, family.options.needed_columns)
    timeline, periods = split_periods(frame, set_aside, family.options)
    return timeline, {label: frame.index[rows] for label, rows in periods.items()}


def make_part(frame: pd.DataFrame, family: Family, study: Options, fewest: int = 0) -> Part:
    """Stage 1 of one part. The `family`'s options are its own, if it is the `study`'s control."""
    options, (sample, rows) = family.options, prepare(frame, family, fewest)
    is_control, regression = options.outcome != study.outcome, None
    facts = {TAKES_TIME: "yes"} if is_control and takes_time(frame, study) else {}
    if sample.is_comparable:
        ending = family.follow_up(rows)
        regression = None if is_control else regression_effects(sample, family, ending)
        sample = _complete(sample, rows, family, ending)
    part = Part(sample, split_folds(sample, options), family, options, None, regression, facts)
    return replace(part, start=estimator_for(part).start(part))


def of_outcome(error: InputError, family: Family, study: Options) -> InputError:
    if family.options.outcome == study.outcome:
        return error
    return InputError(f"control_outcome cannot be fitted. {error}", error.private)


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


def fit_parts(parts: Parts, scores: Mapping[Key, Scores]) -> dict[Key, Fitted | InputError]:
    """Stage 4: each part's sparse regression, with its inference and checks."""
    fitted: dict[Key, Fitted | InputError] = {}
    for key, part in parts.by_key.items():
        try:
            effects = estimator_for(part).fit(part, scores[key])
        except InputError as error:  # such as a baseline level that skips this period
            if key.period is None:
                raise
            fitted[key] = error
            continue
        has_control = parts.options.control_outcome is not None
        luck = luck_of(part.sample, scores[key].fitted) if has_control else None
        fitted[key] = Fitted(finish(part, effects), effects.unlinked, luck)
    return fitted


def combine(
    options: Options, timelines: Mapping[str, Timeline], fitted: Mapping[Key, Fitted | InputError]
) -> Result:
    """The end of stage 4, where the periods and the control outcome meet."""
    result = _result(options.outcome, timelines, fitted)
    if (control := options.control_outcome) is None:
        return result
    luck = {
        key: x.luck for key, x in fitted.items() if isinstance(x, Fitted) and x.luck is not None
    }
    pairs = [(key, Key(control, key.period)) for key in luck if key.outcome != control]
    both = [(luck[own], luck[other]) for own, other in pairs if other in luck]
    try:
        return with_control(result, _result(control, timelines, fitted), control, both)
    except InputError as error:
        raise InputError(f"control_outcome cannot be fitted. {error}", error.private) from None


def regress(parts: Parts, scores: Mapping[Key, Scores]) -> Result:
    return combine(parts.options, parts.timelines, fit_parts(parts, scores))


def _add_parts(parts: Parts, frame: pd.DataFrame, family: Family, fewest: int) -> None:
    outcome = family.options.outcome
    if parts.options.period is None:
        parts.by_key[Key(outcome)] = make_part(frame, family, parts.options, fewest)
        return
    timeline, periods = timeline_of(frame, family)
    for label, rows in periods.items():
        try:
            parts.by_key[Key(outcome, label)] = make_part(
                frame.loc[rows, parts.options.columns], family, parts.options, fewest
            )
        except InputError as error:
            timeline.failed[label] = error
    timeline.check_any_fitted(timeline.failed)
    parts.timelines[outcome] = timeline


def _complete(sample: Sample, frame: pd.DataFrame, family: Family, ending: Ending | None) -> Sample:
    """The steps of stage 1 that need a model. Each is fitted on all the rows."""
    options, sample = family.options, replace(sample, units=family.units(sample))
    if options.protocol == "crossfit":
        sample = with_imputations(sample, frame[options.covariates])
    if calibration := calibrate(sample, frame, options):
        warnings = (*sample.warnings, *calibration.warnings)
        sample = replace(sample, covariates=calibration.covariates, warnings=warnings)
    if ending:
        sample = with_pseudo_outcome(sample, ending, options.competing)
    if calibration:
        sample = replace(sample, calibration_error=calibration.error(sample))
    if options.scale == "log" and options.chosen_kind == "vector":
        sample = linearise(sample, family)
    if options.outcome_model == "boosting" and options.protocol == "crossfit":
        sample = with_indices(sample)
    return sample


def _result(
    outcome: str, timelines: Mapping[str, Timeline], fitted: Mapping[Key, Fitted | InputError]
) -> Result:
    if (timeline := timelines.get(outcome)) is None:
        only = fitted[Key(outcome)]
        assert isinstance(only, Fitted)
        return only.result
    each = {x: timeline.failed.get(x) or fitted[Key(outcome, x)] for x in timeline.time}
    failed = {label: x for label, x in each.items() if isinstance(x, InputError)}
    timeline.check_any_fitted(failed)
    fits = {label: x for label, x in each.items() if isinstance(x, Fitted)}
    columns, shape = link_periods(
        timeline.time, {k: x.unlinked for k, x in fits.items() if x.unlinked}
    )
    results = {
        k: with_shrunken(x.result, columns[k]) if k in columns else x.result
        for k, x in fits.items()
    }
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
