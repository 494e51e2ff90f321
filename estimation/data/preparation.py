"""Encode sound records as the arrays that the stages work on."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from manyarms.estimation.data.clusters import Cells, encode_clusters, find_cells
from manyarms.estimation.data.columns import as_numbers
from manyarms.estimation.data.comparable import Uncompared, find_uncompared
from manyarms.estimation.data.components import Components, encode_components
from manyarms.estimation.data.covariates import encode_covariates, with_columns
from manyarms.estimation.data.level_covariates import encode_level_covariates
from manyarms.estimation.data.levels import MOST_LEVELS, Levels, encode_levels
from manyarms.estimation.data.order import by_name, canonical_order, in_order
from manyarms.estimation.data.people import describe_people
from manyarms.estimation.data.revision import SAY, count_model_rows
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, counted, public
from manyarms.estimation.numerics.arrays import Floats, Ints, group_order
from manyarms.estimation.options import Options

RESPONSE_WEIGHT = "\0response"  # a column of the inverse chance of having an outcome
FEWEST_SPARE_ROWS = 5  # beyond one for each level; fewer can show nothing of the noise


class OutcomeReader(Protocol):
    """What the encoding needs of the outcome's family, where these are described."""

    options: Options
    may_be_totals: bool

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Give each row's outcome, and its size if rows differ in that."""


def prepare(
    frame: pd.DataFrame, family: OutcomeReader, fewest: int = 0
) -> tuple[Sample, pd.DataFrame]:
    """Return the sample, and its rows of the frame.

    Components that under `fewest` rows have, or lack, are adjusted for and not estimated.
    """
    check_enough(len(frame), {}, family.options)
    options, given_frame, (outcome, size) = family.options, frame, family.read(frame)
    # Counts, and not their rates, whose ties would depend on the unit's rounding.
    first = outcome if size is None else as_numbers(frame[options.outcome], "outcome")
    model_rows, is_vector = count_model_rows(frame), options.is_vector
    order = canonical_order(frame[:model_rows], first[:model_rows], options)
    if model_rows < len(frame):
        later = canonical_order(frame[model_rows:], first[model_rows:], options)
        order = np.append(order, model_rows + later)
    # A vector's columns are put in order one at a time, since there may be thousands.
    wide = {*options.treatment_columns} - {*options.all_cluster_columns, *options.quantity_columns}
    frame = in_order(frame.drop(columns=list(wide)) if is_vector else frame, order)
    outcome, size = outcome[order], None if size is None else size[order]
    if outcome.min() == outcome.max():
        raise InputError(
            'The outcome "{}" is constant, so there is nothing to explain.', options.outcome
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
        levels.code if levels else None,
        options.all_cluster_columns,
        model_rows,
    )
    if isinstance(treatment, Components) and treatment.withheld:
        covariates = with_columns(covariates, treatment.withheld)
    _check_no_copy_of_outcome(frame, outcome, options)
    clusters = encode_clusters(frame, options)
    cluster = clusters.ways[0] if clusters.ways else None
    weight: Floats = np.ones(len(frame))
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
    if RESPONSE_WEIGHT in frame:
        weight = weight * frame[RESPONSE_WEIGHT].to_numpy()
    precision = 1.0 if size is None else size
    weight = np.where(np.arange(len(weight)) < model_rows, weight, SAY * weight)
    units = float(np.average(precision * np.ones(len(weight)), weights=weight))
    weight = weight * precision
    sample = Sample(
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        weight=weight / weight[:model_rows].mean(),
        cluster=cluster,
        warnings=(*notes, *more, *clusters.warnings),
        rows=frame.index,
        precision=precision,
        units=units,
        crossed=tuple((code, None) for code in clusters.ways[1:]),
        cluster_keys=clusters.keys,
        model_rows=model_rows,
        response=frame[RESPONSE_WEIGHT].to_numpy() if RESPONSE_WEIGHT in frame else 1.0,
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
        people=describe_people(frame, levels, sample.weight, options),
        has_totals=family.may_be_totals and (n - k < FEWEST_SPARE_ROWS or k > MOST_LEVELS * n),
        warnings=(*sample.warnings, *notes),
    )
    return sample, frame


def _without_levels(
    frame: pd.DataFrame, sample: Sample, lost: Ints, cause: str, family: OutcomeReader
) -> tuple[Sample, pd.DataFrame]:
    """Encode the rows again without the `lost` levels, after which more may prove to be cut off."""
    levels, options = sample.levels, family.options
    observed = sample.level_means(sample.outcome)
    where = np.split(sample.rows.to_numpy()[group_order(levels.code)], np.cumsum(levels.size))
    uncompared = [
        Uncompared(levels.labels[j], levels.size[j], observed[j], cause, where[j]) for j in lost
    ]
    if len(lost) < len(levels.labels):
        if (named := options.baseline_level(levels.labels)) is not None and named in lost:
            raise InputError(
                'The baseline "{}" cannot be compared: {}.', options.baseline, public(cause)
            )
        frame = frame[~np.isin(levels.code, lost)]
        try:
            sample, frame = prepare(frame, family)
        except InputError as error:
            raise InputError(
                "{} cannot be compared ({}). Among the rest: {}",
                counted(len(lost), "levels"),
                public(cause),
                error.message,
            ) from None
    return replace(sample, uncompared=(*uncompared, *sample.uncompared)), frame


def check_enough(rows: int, set_aside: dict[str, int], options: Options) -> None:
    """Raise an error that gives the rows set aside, if too few are left to fit."""
    if rows < (fewest := options.fewest_units):
        reasons = "".join(f" {count:,} have {reason}." for reason, count in set_aside.items())
        raise InputError(
            "Only {} rows can be used, and {} are needed.{}", rows, fewest, public(reasons)
        )


def _check_no_copy_of_outcome(frame: pd.DataFrame, outcome: Floats, options: Options) -> None:
    for name in options.covariates:
        if frame[name].dtype.kind in "biuf":
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
            if np.array_equal(values[:99], outcome[:99]) and np.array_equal(values, outcome):
                raise InputError('Covariate "{}" is a copy of the outcome. Remove it.', name)
