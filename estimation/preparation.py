"""Choose the usable rows of a frame and encode them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, Mask
from manyarms.estimation.data.clusters import encode_clusters, find_cells
from manyarms.estimation.data.columns import as_numbers, is_missing
from manyarms.estimation.data.comparable import Uncompared, find_uncompared
from manyarms.estimation.data.components import Components, encode_components
from manyarms.estimation.data.covariates import encode_covariates, with_columns
from manyarms.estimation.data.levels import Levels, encode_levels
from manyarms.estimation.data.lists import holds_lists, lists_misplaced
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.data.suspects import missing_codes
from manyarms.estimation.data.traits import encode_traits
from manyarms.estimation.errors import InputError, counted, did_you_mean
from manyarms.estimation.models.calibration import calibrate
from manyarms.estimation.models.intakes import with_stand_ins
from manyarms.estimation.options import Options
from manyarms.estimation.outcomes import outcome_type
from manyarms.estimation.vectors.linearised import linearise


def prepare(frame: pd.DataFrame, options: Options, fewest: int = 0) -> Sample:
    """Components that under `fewest` rows have, or lack, are adjusted for and not estimated."""
    usable, set_aside = usable_frame(frame, options)
    sample = _encode(usable, options, fewest)
    lost = _lost_levels(frame, sample, options) if set_aside else []
    return replace(sample, set_aside=set_aside, warnings=(*lost, *sample.warnings))


def usable_frame(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, dict[str, int]]:
    """The options' columns in the rows that can be used, and how many others there are, and why."""
    check_columns(frame, options)
    # Views of the columns, since frame[columns] would copy a wide table.
    frame = pd.DataFrame({name: frame[name] for name in options.columns}, copy=False)
    usable, set_aside = usable_rows(frame, options)
    if not usable.all():
        frame = frame[usable]
    _check_enough(len(frame), set_aside, options)
    return frame, set_aside


def _encode(frame: pd.DataFrame, options: Options, fewest: int = 0) -> Sample:
    kind = outcome_type(frame, options)
    outcome, size = kind.read(frame)
    if outcome.min() == outcome.max():
        raise InputError(
            f'The outcome "{options.outcome}" is constant, so there is nothing to explain.'
        )
    treatment: Levels | Components
    totals = kind.may_be_totals and not (options.trials and np.all(size == 1))
    if options.chosen_kind == "levels":
        treatment, notes = encode_levels(frame[options.treatment_columns], totals)
    else:
        treatment, notes = encode_components(frame[options.treatment_columns], options, fewest)
    levels = treatment if isinstance(treatment, Levels) else None
    covariates, groupings, more = encode_covariates(
        frame[options.covariates], outcome, levels.code if levels else None, options.cluster_columns
    )
    if isinstance(treatment, Components) and treatment.withheld:
        covariates = with_columns(covariates, treatment.withheld)
    _check_no_copy_of_outcome(frame, outcome, options)
    cluster, few = encode_clusters(frame, options)
    weight: Floats = np.ones(len(frame))
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
    precision = 1.0 if size is None else size
    units = float(np.average(precision * np.ones(len(weight)), weights=weight))
    weight = weight * precision
    given = as_numbers(frame[options.outcome], "outcome")
    sample = Sample(
        outcome=outcome,
        outcome_type=kind,
        treatment=treatment,
        covariates=covariates,
        weight=weight / weight.mean(),
        cluster=cluster,
        warnings=(*notes, *missing_codes(given, f'The outcome "{options.outcome}"'), *more, *few),
        rows=frame.index,
        precision=precision,
        units=units,
    )
    if levels is None:
        return _completed(sample, frame, options)
    traits, notes = encode_traits(frame, levels, sample.weight, options)
    if options.from_parent and len(lost := traits.only_children):
        cause = f'absorbed by its parent: no other level has the same "{options.parent}"'
        return _without_levels(frame, sample, lost, cause, options)
    if options.protocol == "crossfit":
        lost, cause = find_uncompared(levels, groupings, options)
        if len(lost):
            return _without_levels(frame, sample, lost, cause, options)
    cells = find_cells(levels, cluster, groupings, options)
    sample = replace(sample, cells=cells, traits=traits, warnings=(*sample.warnings, *notes))
    return _completed(sample, frame, options)


def _completed(sample: Sample, frame: pd.DataFrame, options: Options) -> Sample:
    """The steps that need a model: missing and noisy scores, who leaves early, and ratios."""
    if options.protocol == "crossfit":
        sample = with_stand_ins(sample, frame[options.covariates])
    if calibration := calibrate(sample, frame, options):
        warnings = (*sample.warnings, *calibration.warnings)
        sample = replace(sample, covariates=calibration.covariates, warnings=warnings)
    sample = sample.outcome_type.complete(sample, frame)
    unmeasured = calibration.unmeasured(sample) if calibration else 0.0
    if options.scale == "log" and options.chosen_kind == "vector":
        unmeasured, sample = unmeasured / sample.mean(sample.outcome), linearise(sample, options)
    return replace(sample, unmeasured=unmeasured)


def _without_levels(
    frame: pd.DataFrame, sample: Sample, lost: Ints, cause: str, options: Options
) -> Sample:
    """The sample of the other levels, in which more may turn out to be cut off."""
    levels = sample.levels
    observed = levels.sums(levels.shares_within(sample.weight) * sample.outcome)
    uncompared = [Uncompared(levels.labels[j], levels.size[j], observed[j], cause) for j in lost]
    if len(lost) < len(levels.labels):
        if (named := options.baseline_level(levels.labels)) is not None and named in lost:
            raise InputError(f'The baseline "{levels.labels[named]}" cannot be compared: {cause}.')
        frame = frame[~np.isin(levels.code, lost)]
        try:
            _check_enough(len(frame), {}, options)
            sample = _encode(frame, options)
        except InputError as error:
            lead = f"{counted(len(lost), 'levels')} cannot be compared ({cause}). Among the rest: "
            raise InputError(f"{lead}{error}", error.private) from None
    return replace(sample, uncompared=(*uncompared, *sample.uncompared))


def usable_rows(frame: pd.DataFrame, options: Options) -> tuple[Mask, dict[str, int]]:
    """Which rows can be used, and how many of the others there are by their first reason."""
    faults = {
        "no outcome": np.isnan(as_numbers(frame[options.outcome], "outcome")),
        "no treatment": np.zeros(len(frame), bool),
    }
    for name in options.treatment_columns:
        if not holds_lists(frame[name]):  # no list is an empty one, as a left join gives it
            faults["no treatment"] |= is_missing(frame[name])
    for name in options.cluster_columns:
        faults["no cluster"] = faults.get("no cluster", False) | is_missing(frame[name])
    if options.period is not None:
        faults["no period"] = is_missing(frame[options.period])
    faults |= outcome_type(frame, options).faults(frame)
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
        if negative := int((weight < 0).sum()):
            raise InputError(
                f'The sample weight "{options.sample_weight}" is negative in '
                f"{counted(negative, 'rows')}. Correct them, or make them missing."
            )
        faults["no sample weight, or zero"] = ~(weight > 0)
    usable, set_aside = np.ones(len(frame), bool), {}
    for reason, fault in faults.items():
        if rows := int((usable & fault).sum()):
            set_aside[reason] = rows
            usable &= ~fault
    return usable, set_aside


def _check_enough(rows: int, set_aside: dict[str, int], options: Options) -> None:
    if rows < (fewest := max(options.folds, 4)):
        reasons = "".join(f" {count:,} have {reason}." for reason, count in set_aside.items())
        raise InputError(f"Only {rows} rows can be used, and {fewest} are needed.{reasons}")


def check_columns(frame: pd.DataFrame, options: Options) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(frame).__name__}.")
    doubled = set(frame.columns[frame.columns.duplicated()])
    for name in options.columns:
        if name not in frame.columns:
            hint = did_you_mean(name, map(str, frame.columns))
            raise InputError(f'The data have no column "{name}".{hint}')
        if name in doubled:
            raise InputError(f'The data have two columns named "{name}". Rename one.')
        is_vector = options.chosen_kind == "vector" and name in options.treatment_columns
        if not is_vector and holds_lists(frame[name]):
            raise InputError(lists_misplaced(name))


def _check_no_copy_of_outcome(frame: pd.DataFrame, outcome: Floats, options: Options) -> None:
    for name in options.covariates:
        if frame[name].dtype.kind in "biuf":
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
            if np.array_equal(values[:99], outcome[:99]) and np.array_equal(values, outcome):
                raise InputError(f'Covariate "{name}" is a copy of the outcome. Remove it.')


def _lost_levels(everyone: pd.DataFrame, sample: Sample, options: Options) -> list[str]:
    if options.chosen_kind != "levels":
        return []
    named = everyone[options.treatment_columns].drop_duplicates()
    blank = np.any([is_missing(column) for _, column in named.items()], axis=0)
    kept = {*sample.levels.labels, *(level.label for level in sample.uncompared)}
    lost = int((~blank).sum()) - len(kept)
    missing = counted(lost, "levels have no usable row and are not in the table.")
    return [missing] if lost > 0 else []
