"""Who each level's people are: how many had the event, and how they differ from everyone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers, natural_order
from manyarms.estimation.data.covariates import MOST_INDICATORS
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.preparation import usable_rows
from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.estimation.families.plain import Family
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.result import Result
from manyarms.estimation.stages import timeline_of
from manyarms.tasks.study.settings import Study

FEWEST_DESCRIBED = 3  # people; the mean of fewer is as good as a record
FEWEST_NAMED = 10  # people that must have a category's value for it to be named


@dataclass(frozen=True)
class Census:
    """Of one group in one period."""

    counts: pd.DataFrame  # by label: `events`, and the `others` who had none
    # By label and covariate: the category's `value` that is described, if any; the level's `own`
    # mean or share; `everyone`'s; and whether a count `is_small` enough to be withheld.
    intake: pd.DataFrame


Censuses = dict[tuple[str, ...], Census]  # of one group, by any period; never published whole


def take_censuses(
    frame: pd.DataFrame, study: Study, family: Family, covariates: list[str]
) -> Censuses:
    if study.chosen_kind == "vector" or not (covariates or study.suppress_events_below):
        return {}
    if study.period is None:
        return {(): take_census(frame, study, family, covariates)}
    periods = timeline_of(frame, family)[1]
    return {
        (x,): take_census(frame.loc[rows], study, family, covariates) for x, rows in periods.items()
    }


def take_census(frame: pd.DataFrame, study: Study, family: Family, covariates: list[str]) -> Census:
    options, usable = family.options, usable_rows(frame, family)[0]
    if not usable.any():
        return Census(pd.DataFrame(columns=["events", "others"]), pd.DataFrame())
    rows = frame if usable.all() else frame[usable]
    level, labels = compound_labels(rows[options.treatment_columns])
    people = people_in(rows, study)
    weight = np.ones(len(rows))
    for name in filter(None, (options.sample_weight, options.exposure, options.trials)):
        weight = weight * rows[name].to_numpy(float)
    events = rows[options.outcome].to_numpy(float)
    if options.duration is not None:
        events = events * (rows[options.duration] <= options.horizon).to_numpy()
    events = group_sums(level, events)
    others = np.inf if options.exposure is not None else group_sums(level, people) - events
    described = {
        name: _describe(rows[name], level, weight, people, study.suppress_below)
        for name in covariates
    }
    intake = [each.assign(treatment=labels, covariate=name) for name, each in described.items()]
    counts = pd.DataFrame({"events": events, "others": others}, labels)
    return Census(counts, pd.concat(intake, ignore_index=True) if intake else pd.DataFrame())


def adjustments_with_intake(
    result: Result, censuses: Mapping[tuple[str, ...], Census], hidden: Collection[str]
) -> pd.DataFrame:
    """By period, level and covariate. A part that would show a small count goes to the rest."""
    tables = []
    for key, trace in result.audit.traces.items() if result.audit else ():
        if (census := censuses.get(key)) is None or census.intake.empty:
            continue
        parts = trace.adjustments.drop(index=list(hidden), errors="ignore").dropna()
        parts = parts.iloc[natural_order(parts.index.tolist())].rename_axis("treatment")
        table = parts.rename_axis(columns="covariate").stack().rename("adjustment").reset_index()
        table = table.merge(census.intake, how="left", on=["treatment", "covariate"])
        moved = table["adjustment"].where(is_small := table.pop("is_small").eq(True), 0)
        table["adjustment"] += moved.groupby(table["treatment"]).transform("sum") * (
            table["covariate"] == REST
        )
        table = table.assign(
            adjustment=table["adjustment"].mask(is_small),
            value=table["value"].fillna("").astype("str"),
        )
        tables.append(
            pd.concat([pd.DataFrame({"period": key[0]} if key else {}, table.index), table], axis=1)
        )
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def people_in(frame: pd.DataFrame, study: Study) -> Floats:
    """How many each row stands for. A trial is a person, or as good as one."""
    name = study.people or study.trials
    return np.ones(len(frame)) if name is None else np.nan_to_num(frame[name].to_numpy(float))


def _describe(
    column: pd.Series, level: Ints, weight: Floats, people: Floats, fewest: int
) -> pd.DataFrame:
    k, known = int(level.max()) + 1, column.notna().to_numpy()
    if not known.all():
        column, level, weight, people = column[known], level[known], weight[known], people[known]
    mass, count = group_sums(level, weight, k), group_sums(level, people, k)
    value, own, everyone = np.full(k, "", object), np.full(k, np.nan), np.full(k, np.nan)
    rarest, is_shown = count, count >= FEWEST_DESCRIBED
    if (
        holds_numbers(column)
        and len(column)
        and _has_many_values(numbers := column.to_numpy(float))
    ):
        sums = group_sums(level, weight * numbers, k)
        own, everyone = divide(sums, mass, np.nan), np.full(k, sums.sum() / mass.sum())
    elif (
        column.dtype.kind not in "mM"
        and 0 < len((found := encode_labels(column))[1]) <= MOST_INDICATORS
    ):
        code, labels = found
        order, cell = natural_order(labels)[::-1], level * len(labels) + code
        masses, counts = (
            group_sums(cell, x, k * len(labels)).reshape(k, -1)[:, order] for x in (weight, people)
        )
        shares, overall = divide(masses, mass[:, None]), masses.sum(axis=0) / mass.sum()
        # Of two values it is the one that sorts last, such as 1 or Yes. Of more, the most unusual.
        nameable: Mask = counts.sum(axis=0) >= max(fewest, FEWEST_NAMED)
        pick = (np.abs(shares - overall) * nameable * (len(labels) > 2)).argmax(axis=1)
        names = [" " if x == "1" and len(labels) == 2 else x for x in np.take(labels, order)]
        value, own, everyone = (
            np.array(names, object)[pick],
            shares[np.arange(k), pick],
            overall[pick],
        )
        having = counts[np.arange(k), pick]
        rarest = np.where(
            (having > 0) & (having < count), np.minimum(having, count - having), count
        )
        is_shown &= nameable[pick]
    is_small = (rarest > 0) & (rarest < fewest)
    is_shown &= ~is_small
    figures = {
        name: np.where(is_shown, x, np.nan)
        for name, x in {"own": own, "everyone": everyone}.items()
    }
    # Rounded, since a sum's last digits follow the order of the rows.
    figures = {name: x.astype(np.float32).astype(float) for name, x in figures.items()}
    return pd.DataFrame({"value": np.where(is_shown, value, ""), **figures, "is_small": is_small})


def _has_many_values(numbers: Floats) -> bool:
    return len(np.unique(numbers[:1000])) > 2 or len(pd.unique(numbers)) > 2
