"""Who each level's people are: how many had the event, and how they differ from everyone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers, natural_order
from manyarms.estimation.data.covariates import MOST_INDICATORS
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.result import Result
from manyarms.estimation.screening.planning import PlannedPart
from manyarms.tasks.disclose.rounding import to_error
from manyarms.tasks.study.settings import Study

FEWEST_DESCRIBED = 3  # people; the mean of fewer is as good as a record
RANGE_STEPS = 20  # a share of all, none or nearly so is shown as a range, in steps of 5%
FEWEST_NAMED = 10  # people that must have a category's value for it to be named


@dataclass(frozen=True)
class Census:
    """Of one group in one period."""

    counts: pd.DataFrame  # by label: `events`, and the `others` who had none
    # By label and covariate: the category's `value` that is described, if any; the level's `own`
    # mean or share, or else a range from `own_low` to `own_high`; `everyone`'s; and whether a count
    # `is_small` enough to be withheld.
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
        name: _describe(rows[name], People(level, labels, weight, people), study.suppress_below)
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


@dataclass(frozen=True)
class People:
    """Whom each row stands for."""

    level: Ints
    labels: list[str]  # of the levels
    weight: Floats
    count: Floats

    def sums(self, values: Floats) -> Floats:
        """Add up some values within each level."""
        return group_sums(self.level, values, len(self.labels))


def _describe(column: pd.Series, people: People, fewest: int) -> pd.DataFrame:
    """Describe one covariate at each level, as far as `fewest` people allow."""
    if not (known := column.notna().to_numpy()).all():
        column = column[known]
        people = People(
            people.level[known], people.labels, people.weight[known], people.count[known]
        )
    count, found = people.sums(people.count), pd.DataFrame(index=range(len(people.labels)))
    if holds_numbers(column) and _has_many_values(numbers := column.to_numpy(float)):
        found = _means(numbers, people)
    elif column.dtype.kind not in "mM" and len(column):
        found = _shares(column, people, fewest)
    found = found.reindex(columns=["value", "own", "everyone", "own_low", "own_high", "is_small"])
    is_small = found.pop("is_small").eq(True) | ((count > 0) & (count < fewest))
    found = found.mask(pd.Series(count < max(FEWEST_DESCRIBED, fewest)), axis=0)
    # Rounded, since a sum's last digits follow the order of the rows.
    figures = found.drop(columns="value").astype(np.float32).astype(float)
    return pd.concat([found["value"].astype("str").fillna(""), figures], axis=1).assign(
        is_small=is_small
    )


def _means(numbers: Floats, people: People) -> pd.DataFrame:
    mass, sums = people.sums(people.weight), people.sums(people.weight * numbers)
    error = divide(np.full(len(mass), numbers.std()), np.sqrt(people.sums(np.ones(len(numbers)))))
    own = to_error(divide(sums, mass, np.nan), error)
    return pd.DataFrame({"own": own, "everyone": sums.sum() / mass.sum()})


def _shares(column: pd.Series, people: People, fewest: int) -> pd.DataFrame:
    """Describe one value: of two, the one that sorts last, and of more, the most unusual."""
    (code, labels), k = encode_labels(column), len(people.labels)
    if len(labels) > MOST_INDICATORS:
        return pd.DataFrame(index=range(k))
    order, cell = natural_order(labels)[::-1], people.level * len(labels) + code
    masses, counts = (
        group_sums(cell, each, k * len(labels)).reshape(k, -1)[:, order]
        for each in (people.weight, people.count)
    )
    names = np.take(labels, order).astype(object)
    shares = divide(masses, masses.sum(axis=1, keepdims=True))
    overall, count = masses.sum(axis=0) / masses.sum(), counts.sum(axis=1)
    # A value that few have would point to them, and one level's page must not name another.
    nameable = counts.sum(axis=0) >= max(fewest, FEWEST_NAMED)
    nameable &= ~pd.Index(names).isin(people.labels) | pd.Index(names).str.isdigit()
    pick = (np.abs(shares - overall) * nameable * (len(labels) > 2)).argmax(axis=1)
    if len(labels) == 2:
        names[names == "1"] = " "  # a switch needs no value beside its name
    having = counts[np.arange(k), pick]
    is_small = np.minimum(having, count - having) < fewest
    has_range = is_small & (count >= 2 * fewest)
    bound = np.ceil(RANGE_STEPS * divide(np.full(k, float(fewest)), count)) / RANGE_STEPS
    is_rare = having < count / 2
    found = {
        "value": names[pick],
        "own": np.where(is_small, np.nan, shares[np.arange(k), pick]),
        "everyone": overall[pick],
        "own_low": np.where(has_range, np.where(is_rare, 0, 1 - bound), np.nan),
        "own_high": np.where(has_range, np.where(is_rare, bound, 1), np.nan),
    }
    is_shown = pd.Series(nameable[pick] & (has_range | ~is_small))
    return pd.DataFrame(found).where(is_shown, axis=0).assign(is_small=is_small)


def _has_many_values(numbers: Floats) -> bool:
    return len(np.unique(numbers[:1000])) > 2 or len(pd.unique(numbers)) > 2
