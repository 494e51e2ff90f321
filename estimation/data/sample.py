"""Choose the usable rows of a frame and encode them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, Mask
from manyarms.estimation.data.columns import as_numbers, encode_labels, is_missing
from manyarms.estimation.data.components import Components, encode_components
from manyarms.estimation.data.covariates import Covariates, encode_covariates
from manyarms.estimation.data.levels import Levels, encode_levels
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Sample:
    outcome: Floats  # (n,)
    binary: bool  # the outcome is 0/1
    treatment: Levels | Components
    covariates: Covariates
    weight: Floats  # (n,) sampling weights with mean 1
    cluster: Ints | None  # (n,) codes
    set_aside: dict[str, int]
    warnings: tuple[str, ...]

    @property
    def levels(self) -> Levels:
        assert isinstance(self.treatment, Levels)
        return self.treatment

    @property
    def components(self) -> Components:
        assert isinstance(self.treatment, Components)
        return self.treatment

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over rows of an (n,) or (n, p) array."""
        return self.weight @ values / len(self.weight)


def prepare(frame: pd.DataFrame, options: Options) -> Sample:
    _check_columns(frame, options)
    # Views of the columns, since frame[columns] would copy a wide table.
    frame = everyone = pd.DataFrame({name: frame[name] for name in options.columns}, copy=False)
    usable, set_aside = usable_rows(frame, options)
    if not usable.all():
        frame = frame[usable]
    if len(frame) < (fewest := max(options.folds, 4)):
        reasons = "".join(f" {rows:,} have {reason}." for reason, rows in set_aside.items())
        raise InputError(f"Only {len(frame)} rows can be used, and {fewest} are needed.{reasons}")

    outcome = as_numbers(frame[options.outcome], "outcome").copy()  # contiguous, and ours
    if outcome.min() == outcome.max():
        raise InputError(
            f'The outcome "{options.outcome}" is constant, so there is nothing to explain.'
        )
    treatment: Levels | Components
    if options.chosen_kind == "levels":
        treatment, notes = encode_levels(frame[options.treatment_columns])
        notes += _lost_levels(everyone, usable, len(treatment.labels), options)
    else:
        treatment, notes = encode_components(frame[options.treatment_columns], options), []
    level = treatment.code if isinstance(treatment, Levels) else None
    covariates, more = encode_covariates(frame[options.covariates], level)
    _check_no_copy_of_outcome(frame, outcome, options)

    weight = np.ones(len(frame))
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
    return Sample(
        outcome=outcome,
        binary=bool(((outcome == 0) | (outcome == 1)).all()),
        treatment=treatment,
        covariates=covariates,
        weight=weight / weight.mean(),
        cluster=None if options.cluster is None else _clusters(frame, level, options),
        set_aside=set_aside,
        warnings=(*notes, *more),
    )


def usable_rows(frame: pd.DataFrame, options: Options) -> tuple[Mask, dict[str, int]]:
    """Which rows can be used, and how many of the others there are by their first reason."""
    faults = {
        "no outcome": np.isnan(as_numbers(frame[options.outcome], "outcome")),
        "no treatment": np.zeros(len(frame), bool),
    }
    for name in options.treatment_columns:
        faults["no treatment"] |= is_missing(frame[name])
    if options.cluster is not None:
        faults["no cluster"] = is_missing(frame[options.cluster])
    if options.sample_weight is not None:
        weight = as_numbers(frame[options.sample_weight], "sample weight")
        if negative := int((weight < 0).sum()):
            raise InputError(
                f'The sample weight "{options.sample_weight}" is negative in {negative:,} rows. '
                "Correct them, or make them missing."
            )
        faults["no sample weight, or zero"] = ~(weight > 0)
    usable, set_aside = np.ones(len(frame), bool), {}
    for reason, fault in faults.items():
        if rows := int((usable & fault).sum()):
            set_aside[reason] = rows
            usable &= ~fault
    return usable, set_aside


def _check_columns(frame: pd.DataFrame, options: Options) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(frame).__name__}.")
    doubled = set(frame.columns[frame.columns.duplicated()])
    for name in options.columns:
        if name not in frame.columns:
            hint = did_you_mean(name, map(str, frame.columns))
            raise InputError(f'The data have no column "{name}".{hint}')
        if name in doubled:
            raise InputError(f'The data have two columns named "{name}". Rename one.')


def _check_no_copy_of_outcome(frame: pd.DataFrame, outcome: Floats, options: Options) -> None:
    for name in options.covariates:
        if frame[name].dtype.kind in "biuf":
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
            if np.array_equal(values[:99], outcome[:99]) and np.array_equal(values, outcome):
                raise InputError(f'Covariate "{name}" is a copy of the outcome. Remove it.')


def _lost_levels(everyone: pd.DataFrame, usable: Mask, kept: int, options: Options) -> list[str]:
    if usable.all():
        return []
    named = everyone[options.treatment_columns].drop_duplicates()
    blank = np.any([is_missing(column) for _, column in named.items()], axis=0)
    lost = int((~blank).sum()) - kept
    return [f"{lost:,} levels have no usable row and are not in the table."] if lost > 0 else []


def _clusters(frame: pd.DataFrame, level: Ints | None, options: Options) -> Ints:
    cluster, labels = encode_labels(frame[options.cluster])
    if len(labels) < (fewest := max(options.folds, 4)):
        raise InputError(
            f'"{options.cluster}" has {len(labels)} clusters, and at least {fewest} are needed.'
        )
    if level is not None and len(pd.unique(level * len(labels) + cluster)) == level.max() + 1:
        raise InputError(
            f'Every level lies within one cluster of "{options.cluster}", so a cluster\'s luck '
            "cannot be told from a level's effect. Cluster on something finer, or not at all."
        )
    return cluster
