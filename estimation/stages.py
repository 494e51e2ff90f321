"""The four stages of one part's fit, and the step in which a group's parts meet.

A part is one group's rows in one period, for the outcome or for any control outcome. Each stage
takes a part alone, and only the levels' figures meet at the end. driver.py calls them in turn.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import pandas as pd

from manyarms.estimation.checks.control import TAKES_TIME, luck_of, takes_time, with_control
from manyarms.estimation.checks.diagnostics import finish
from manyarms.estimation.checks.periods import over_periods, with_shrunken
from manyarms.estimation.checks.regression import regression_effects
from manyarms.estimation.data.folds import Folds, assign_folds
from manyarms.estimation.data.parts import Key, Timeline, options_by_outcome
from manyarms.estimation.data.preparation import RESPONSE_WEIGHT, prepare
from manyarms.estimation.data.sample import Sample, TreeTrial
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.levels.periods import Unlinked, link_periods
from manyarms.estimation.estimators.levels.shares import LevelShares
from manyarms.estimation.families.plain import Ending, Family
from manyarms.estimation.nuisance.calibration import calibrate
from manyarms.estimation.nuisance.censoring import with_pseudo_outcome
from manyarms.estimation.nuisance.diagnoses import with_list_columns
from manyarms.estimation.nuisance.imputation import with_imputations
from manyarms.estimation.nuisance.indices import with_indices
from manyarms.estimation.nuisance.linearisation import linearise
from manyarms.estimation.nuisance.outcome import Nuisances
from manyarms.estimation.nuisance.response import fit_response
from manyarms.estimation.numerics.threads import MOST_THREADS, libraries
from manyarms.estimation.options import Analysis, Options
from manyarms.estimation.result import Result
from manyarms.estimation.summaries.assembly import with_summaries


@dataclass(frozen=True)
class Fitted:
    """One part's result, and what the other parts need of it."""

    result: Result
    unlinked: Unlinked | None
    shares: LevelShares | None
    luck: pd.DataFrame | None  # beside a control outcome


def split_folds(frame: pd.DataFrame, family: Family, study: Options, fewest: int = 0) -> Part:
    """Stage 1: encode sound records, and split them into folds.

    The `family`'s options are its own, if it is the `study`'s control. Components that fewer than
    `fewest` people have, or lack, are adjusted for and not estimated.
    """
    options, (sample, rows) = family.options, _answered(frame, family, fewest)
    is_control, regression = options.outcome != study.outcome, None
    facts = {TAKES_TIME: "yes"} if is_control and takes_time(frame, study) else {}
    if sample.is_comparable:
        ending = family.follow_up(rows)
        regression = None if is_control else regression_effects(sample, family, ending)
        sample = _complete(sample, rows, family, ending)
    part = Part(sample, Folds.none(), family, options, None, regression, facts)
    part = estimator_for(part).start(part)
    return replace(part, folds=assign_folds(part.sample, options))


def train_nuisances(part: Part, fold: int) -> Nuisances:
    """Stage 2: train the nuisance models without one fold."""
    return estimator_for(part).train(part, fold)


def build_pseudo_outcomes(part: Part, nuisances: Sequence[Nuisances]) -> Scores:
    """Stage 3: build the pseudo-outcomes from every fold's nuisances."""
    return estimator_for(part).score(part, list(nuisances))


def sparse_regression(part: Part, scores: Scores, study: Options) -> Fitted:
    """Stage 4: run the sparse regression, with its inference and checks."""
    effects = estimator_for(part).fit(part, scores)
    luck = None if study.control_outcome is None else luck_of(part.sample, scores.fitted)
    return Fitted(finish(part, effects), effects.unlinked, effects.shares, luck)


def combine(
    options: Analysis, timelines: Mapping[str, Timeline], fitted: Mapping[Key, Fitted | InputError]
) -> Result:
    """Join one group's periods and its control outcome."""
    result = _result(options, timelines, fitted, options.names)
    if (control := options.control_outcome) is None:
        return result
    luck = {
        key: x.luck for key, x in fitted.items() if isinstance(x, Fitted) and x.luck is not None
    }
    pairs = [(key, Key(control, key.period)) for key in luck if key.outcome != control]
    both = [(luck[own], luck[other]) for own, other in pairs if other in luck]
    try:
        return with_control(
            result,
            _result(options_by_outcome(options.options)[1], timelines, fitted, options.names),
            control,
            both,
        )
    except InputError as error:
        raise InputError("control_outcome cannot be fitted. {}", error.message) from None


def _answered(frame: pd.DataFrame, family: Family, fewest: int) -> tuple[Sample, pd.DataFrame]:
    """Encode the rows that have an outcome, weighted to stand for those that have none."""
    if (has_outcome := frame[family.options.outcome].notna()).all():
        return prepare(frame, family, fewest)
    response, frame = fit_response(frame, family.options), frame[has_outcome]
    if response.weight is not None:
        weight = response.weight.reindex(frame.index, fill_value=1.0)
        frame = frame.assign(**{RESPONSE_WEIGHT: weight})
    sample, rows = prepare(frame, family, fewest)
    sample = replace(sample, warnings=(*sample.warnings, *response.warnings))
    if len(response.excess) and not sample.has_totals:
        excess = response.excess.reindex(sample.levels.labels, fill_value=0.0)
        sample = replace(sample, unexplained_missing=excess.to_numpy())
    return sample, rows


def _complete(sample: Sample, frame: pd.DataFrame, family: Family, ending: Ending | None) -> Sample:
    """Run the steps of stage 1 that need a model. Each is fitted on all the rows."""
    options, sample = family.options, replace(sample, units=family.units(sample))
    if options.protocol == "crossfit":
        sample = with_imputations(sample, frame[options.covariates])
    sample = with_list_columns(sample, frame[options.covariates])
    if calibration := calibrate(sample, frame, options):
        warnings = (*sample.warnings, *calibration.warnings)
        sample = replace(sample, covariates=calibration.covariates, warnings=warnings)
    if ending:
        sample = with_pseudo_outcome(sample, ending, options.competing)
    if calibration:
        sample = replace(sample, calibration_error=calibration.error(sample))
    if options.scale == "log" and options.is_vector:
        sample = linearise(sample, family)
    if options.outcome_model == "boosting" and options.protocol == "crossfit":
        return with_indices(sample)
    return replace(sample, trees=TreeTrial() if options.outcome_model == "boosting" else None)


def _result(
    options: Options,
    timelines: Mapping[str, Timeline],
    fitted: Mapping[Key, Fitted | InputError],
    names: Sequence[str],
) -> Result:
    outcome = options.outcome
    if (timeline := timelines.get(outcome)) is None:
        only = fitted[Key(outcome)]
        if isinstance(only, InputError):
            raise only
        return with_summaries(only.result, only.shares, options)
    each = {x: fitted[Key(outcome, x)] for x in timeline.time}
    failed = {label: x for label, x in each.items() if isinstance(x, InputError)}
    timeline.check_any_fitted(failed)
    fits = {label: x for label, x in each.items() if isinstance(x, Fitted)}
    columns, shape = link_periods(timeline, {k: x.unlinked for k, x in fits.items() if x.unlinked})
    results = {
        k: with_summaries(
            with_shrunken(x.result, columns[k]) if k in columns else x.result, x.shares, options
        )
        for k, x in fits.items()
    }
    reasons = {label: error.message.shared(names) for label, error in failed.items()}
    return over_periods(timeline, results, reasons, shape)


def trainings(options: Options) -> int:
    """Count how many times the nuisances are trained."""
    return 1 if options.protocol == "paper" else options.folds


def folds_at_once(options: Options) -> int:
    """Say how many folds may train side by side.

    Our boosting is single-threaded. Linear algebra and users' models bring their own threads.
    """
    boosting = options.outcome_model == "boosting" and isinstance(options.propensity_model, str)
    return MOST_THREADS if boosting else 1


def thread_limit(options: Options, training: bool) -> AbstractContextManager[object]:
    """Limit linear algebra to one thread, where more would only get in each other's way.

    That is while folds train side by side, and throughout for the default weightings: their
    matrices are too thin to share out, or are shared out by blocks of rows.
    """
    named = isinstance(options.outcome_model, str)
    thin = named and options.chosen_weighting in ("balancing", "residual")
    limited = folds_at_once(options) > 1 and not thin if training else thin
    return libraries().limit(limits=1, user_api="blas") if limited else nullcontext()
