"""Who each level's people are: how many had the event, and how they differ from everyone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers, natural_order
from manyarms.estimation.data.covariates import MOST_INDICATORS
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide, group_sums
from manyarms.estimation.result import Result
from manyarms.estimation.screening.planning import PlannedPart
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


def census_key(part: PlannedPart, study: Study) -> tuple[str, ...] | None:
    """Give a part's place among its group's censuses, unless it needs none."""
    if study.chosen_kind == "vector" or part.key.outcome != study.outcome:
        return None
    return () if part.key.period is None else (part.key.period,)


def take_census(rows: pd.DataFrame, study: Study, covariates: list[str]) -> Census:
    """Count and describe the people of each level in one part's rows."""
    level, labels = compound_labels(rows[study.treatment_columns])
    people = (
        np.ones(len(rows))
        if study.people_column is None
        else rows[study.people_column].to_numpy(float)
    )
    weight = np.ones(len(rows))
    for name in filter(None, (study.sample_weight, study.exposure, study.trials)):
        weight = weight * rows[name].to_numpy(float)
    events = rows[study.outcome].to_numpy(float)
    if study.duration is not None:
        events = events * (rows[study.duration] <= study.horizon).to_numpy()
    events = group_sums(level, events)
    others = np.inf if study.exposure is not None else group_sums(level, people) - events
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
