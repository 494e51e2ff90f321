"""Choose the usable rows of a frame and encode them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from manyarms.estimation.data.clusters import Cells, encode_clusters, find_cells
from manyarms.estimation.data.columns import as_numbers, is_missing, refuse
from manyarms.estimation.data.comparable import Uncompared, find_uncompared
from manyarms.estimation.data.components import Components, encode_components
from manyarms.estimation.data.covariates import encode_covariates, with_columns
from manyarms.estimation.data.level_covariates import encode_level_covariates
from manyarms.estimation.data.levels import MOST_LEVELS, Levels, encode_levels
from manyarms.estimation.data.lists import holds_lists, lists_misplaced
from manyarms.estimation.data.order import by_name, canonical_order, in_order
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.data.suspects import missing_codes
from manyarms.estimation.errors import Caution, InputError, counted, did_you_mean
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, group_order
from manyarms.estimation.options import Options

FEWEST_SPARE_ROWS = 5  # beyond one for each level; fewer can show nothing of the noise


class OutcomeReader(Protocol):
    """What the encoding needs of the outcome's family, where these are described."""

    options: Options
    may_be_totals: bool

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]: ...

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]: ...


def prepare(
    frame: pd.DataFrame, family: OutcomeReader, fewest: int = 0
) -> tuple[Sample, pd.DataFrame]:
    """The sample, and its rows of the frame.

    Components that under `fewest` rows have, or lack, are adjusted for and not estimated.
    """
    usable, set_aside = usable_frame(frame, family, family.options.columns)
    sample, usable = _encode(usable, family, fewest)
    lost = _lost_levels(frame, sample, family.options) if set_aside else []
    return replace(sample, set_aside=set_aside, warnings=(*lost, *sample.warnings)), usable


def usable_frame(
    frame: pd.DataFrame, family: OutcomeReader, columns: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The columns in the rows that can be used, and how many others there are, and why."""
    # Views of the columns, since frame[columns] would copy a wide table.
    frame = pd.DataFrame({name: frame[name] for name in columns}, copy=False)
    usable, set_aside = usable_rows(frame, family)
    if not usable.all():
        frame = frame[usable]
    check_enough(len(frame), set_aside, family.options)
    return frame, set_aside


def _encode(
    frame: pd.DataFrame, family: OutcomeReader, fewest: int = 0
) -> tuple[Sample, pd.DataFrame]:
    options, given_frame, (outcome, size) = family.options, frame, family.read(frame)
    # Counts, and not their rates, whose ties would depend on the unit's rounding.
    first = outcome if size is None else as_numbers(frame[options.outcome], "outcome")
    order, is_vector = canonical_order(frame, first, options), options.chosen_kind == "vector"
    # A vector's columns are put in order one at a time, since there may be thousands.
    wide = {*options.treatment_columns} - {*options.all_cluster_columns, *options.quantity_columns}
    frame = in_order(frame.drop(columns=list(wide)) if is_vector else frame, order)
    outcome, size = outcome[order], None if size is None else size[order]
    if outcome.min() == outcome.max():
        raise InputError(
            f'The outcome "{options.outcome}" is constant, so there is nothing to explain.'
        )
    treatment: Levels | Components
    totals = family.may_be_totals and not (options.trials and np.all(size == 1))
    if is_vector:
        names, people = options.treatment_columns, size if options.trials else None
        columns = (pd.Series(given_frame[x].array.take(order), name=x, copy=False) for x in names)
        treatment, notes = encode_components(columns, len(order), options, fewest, people)
    else:
        treatment, notes = encode_levels(frame[options.treatment_columns], totals)
    levels = treatment if isinstance(treatment, Levels) else None
    covariates, groupings, more = encode_covariates(
        frame[by_name(options.covariates)],
        outcome,
        levels.code if levels else None,
        options.all_cluster_columns,
    )
    if isinstance(treatment, Components) and treatment.withheld:
        covariates = with_columns(covariates, treatment.withheld)
    _check_no_copy_of_outcome(frame, outcome, options)
    clusters = encode_clusters(frame, options)
    cluster = clusters.ways[0] if clusters.ways else None
    weight: Floats = np.ones(len(frame))
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
    precision = 1.0 if size is None else size
    units = float(np.average(precision * np.ones(len(weight)), weights=weight))
    weight = weight * precision
    given = as_numbers(frame[options.outcome], "outcome")
    sample = Sample(
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        weight=weight / weight.mean(),
        cluster=cluster,
        warnings=(
            *notes,
            *missing_codes(given, "The outcome", options.outcome),
            *more,
            *clusters.warnings,
        ),
        rows=frame.index,
        precision=precision,
        units=units,
        crossed=tuple((code, None) for code in clusters.ways[1:]),
        cluster_keys=clusters.keys,
    )
    if levels is None:
        return sample, frame
    known, notes = encode_level_covariates(frame, levels, sample.weight, options)
    if options.from_parent and len(lost := known.only_children):
        cause = f'absorbed by its parent: no other level has the same "{options.parent}"'
        return _without_levels(frame, sample, lost, cause, family)
    if options.protocol == "crossfit":
        lost, cause = find_uncompared(levels, groupings, options)
        if len(lost):
            return _without_levels(frame, sample, lost, cause, family)
    n, k = len(frame), len(levels.labels)
    ways = zip(clusters.ways, clusters.names, strict=True)
    cells = [(code, find_cells(levels, code, groupings, name)) for code, name in ways]
    sample = replace(
        sample,
        cells=cells[0][1] if cells else Cells(levels.code),
        crossed=tuple(cells[1:]),
        level_covariates=known,
        has_totals=family.may_be_totals and (n - k < FEWEST_SPARE_ROWS or k > MOST_LEVELS * n),
        warnings=(*sample.warnings, *notes),
    )
    return sample, frame


def _without_levels(
    frame: pd.DataFrame, sample: Sample, lost: Ints, cause: str, family: OutcomeReader
) -> tuple[Sample, pd.DataFrame]:
    """The sample of the other levels, in which more may turn out to be cut off."""
    levels, options = sample.levels, family.options
    observed = sample.level_means(sample.outcome)
    where = np.split(sample.rows.to_numpy()[group_order(levels.code)], np.cumsum(levels.size))
    uncompared = [
        Uncompared(levels.labels[j], levels.size[j], observed[j], cause, where[j]) for j in lost
    ]
    if len(lost) < len(levels.labels):
        if (named := options.baseline_level(levels.labels)) is not None and named in lost:
            raise InputError(f'The baseline "{levels.labels[named]}" cannot be compared: {cause}.')
        frame = frame[~np.isin(levels.code, lost)]
        try:
            check_enough(len(frame), {}, options)
            sample, frame = _encode(frame, family)
        except InputError as error:
            lead = f"{counted(len(lost), 'levels')} cannot be compared ({cause}). Among the rest: "
            raise InputError(f"{lead}{error}", error.private) from None
    return replace(sample, uncompared=(*uncompared, *sample.uncompared)), frame


def usable_rows(frame: pd.DataFrame, family: OutcomeReader) -> tuple[Mask, dict[str, int]]:
    """Which rows can be used, and how many of the others there are by their first reason."""
    usable, faults = first_faults(frame, family)
    return usable, {reason: rows for reason, x in faults.items() if (rows := int(x.sum()))}


def first_faults(frame: pd.DataFrame, family: OutcomeReader) -> tuple[Mask, dict[str, Mask]]:
    """The same, with every reason and its rows."""
    faults = missing_roles(frame, family.options) | family.faults(frame)
    if (name := family.options.sample_weight) is not None:
        weight = as_numbers(frame[name], "sample weight")
        refuse(weight < 0, f'The sample weight "{name}" is negative')
        faults["no sample weight, or zero"] = ~(weight > 0)
    usable = np.ones(len(frame), bool)
    for reason, fault in faults.items():
        faults[reason] = usable & fault
        usable &= ~fault
    return usable, faults


def missing_roles(frame: pd.DataFrame, options: Options) -> dict[str, Mask]:
    """The rows that lack something which every family needs, by reason."""
    faults = {"no outcome": np.isnan(as_numbers(frame[options.outcome], "outcome"))}
    for reason, names in (
        ("no treatment", options.treatment_columns),
        ("no cluster", options.all_cluster_columns),
        ("no period", [] if options.period is None else [options.period]),
    ):
        for name in names:
            if not holds_lists(frame[name]):  # no list is an empty one, as a left join gives it
                faults[reason] = faults.get(reason, False) | is_missing(frame[name])
    return faults


def check_enough(rows: int, set_aside: dict[str, int], options: Options) -> None:
    if rows < (fewest := options.fewest_units):
        reasons = "".join(f" {count:,} have {reason}." for reason, count in set_aside.items())
        raise InputError(f"Only {rows} rows can be used, and {fewest} are needed.{reasons}")


def check_columns(frame: pd.DataFrame, options: Options, by: Sequence[str] = ()) -> None:
    doubled = set(frame.columns[frame.columns.duplicated()])
    for name in (*options.columns, *by):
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


def _lost_levels(everyone: pd.DataFrame, sample: Sample, options: Options) -> list[Caution]:
    if options.chosen_kind != "levels":
        return []
    named = everyone[options.treatment_columns].drop_duplicates()
    blank = np.any([is_missing(column) for _, column in named.items()], axis=0)
    kept = {*sample.levels.labels, *(level.label for level in sample.uncompared)}
    lost = int((~blank).sum()) - len(kept)
    missing = counted(lost, "levels have no usable row and are not in the table.")
    return [Caution("levels without rows", missing)] if lost > 0 else []
