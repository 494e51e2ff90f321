"""Who each level's people are: how many had the event, and how they differ from everyone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers, natural_order
from manyarms.estimation.data.covariates import MOST_INDICATORS
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.people import encode_kinds
from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.result import Result, stacked
from manyarms.estimation.screening.planning import PlannedPart
from manyarms.tasks.disclose.rounding import to_error
from manyarms.tasks.study.settings import Study

FEWEST_DESCRIBED = 3  # people; the mean of fewer is as good as a record
RANGE_STEPS = 20  # a share of all, none or nearly so is shown as a range, in steps of 5%
FEWEST_NAMED = 10  # people that must have a category's value for it to be named


@dataclass(frozen=True)
class Demographics:
    """The head counts and the intake of each level, in one group and one period."""

    counts: pd.DataFrame  # by label: `people`, `events`, and the `others` who had none
    subgroups: pd.DataFrame  # the same, by label and by each `column` and `value` of `subgroups`
    # By label and covariate: the category's `value` that is described, if any; the level's `own`
    # mean or share, or else a range from `own_low` to `own_high`; `everyone`'s; and whether a count
    # `is_small` enough to be withheld.
    intake: pd.DataFrame


DemographicsByPeriod = dict[
    tuple[str, ...], Demographics
]  # of one group, by any period; never published whole


def demographics_key(part: PlannedPart, study: Study) -> tuple[str, ...] | None:
    """Give a part's place among its group's demographics_by_period, unless it needs none."""
    if study.is_vector or part.key.outcome != study.outcome:
        return None
    return () if part.key.period is None else (part.key.period,)


def describe_levels(rows: pd.DataFrame, study: Study, covariates: list[str]) -> Demographics:
    """Count and describe the people of each level in one part's rows."""
    if (is_unanswered := rows[study.outcome].isna()).any():
        rows = rows[~is_unanswered]
    level, labels = compound_labels(rows[study.treatment_columns])
    weight, count = np.ones(len(rows)), np.ones(len(rows))
    for name in filter(None, (study.sample_weight, study.exposure, study.trials)):
        weight = weight * rows[name].to_numpy(float)
    if study.people_column is not None:
        count = rows[study.people_column].to_numpy(float)
    people = WeightedRows(level, labels, weight, count)

    intake = [
        _describe(rows[name], people, study.suppress_below).assign(treatment=labels, covariate=name)
        for name in covariates
    ]
    subgroups = []
    for name in study.subgroups:
        kinds = encode_kinds(rows[name])
        cells = pd.MultiIndex.from_product(
            [labels, [name], kinds.labels], names=["treatment", "column", "value"]
        )
        cell = level * len(kinds.labels) + kinds.code
        subgroups.append(_head_counts(rows, count, cell, cells, study).query("people > 0"))
    return Demographics(
        counts=_head_counts(rows, count, level, pd.Index(labels), study),
        subgroups=pd.concat(subgroups) if subgroups else pd.DataFrame(),
        intake=pd.concat(intake, ignore_index=True) if intake else pd.DataFrame(),
    )


def _head_counts(
    rows: pd.DataFrame, count: Floats, cell: Ints, cells: pd.Index, study: Study
) -> pd.DataFrame:
    """Count the people and the events in each of some cells. A row stands for `count` people."""
    events = rows[study.outcome].to_numpy(float)
    if study.duration is not None:
        events = events * (rows[study.duration] <= study.horizon).to_numpy()
    people, events = (group_sums(cell, each, len(cells)) for each in (count, events))
    others = np.inf if study.exposure is not None else people - events
    if study.person_id is not None and study.people_column is None:
        persons = rows[study.person_id].groupby(cell).nunique(dropna=False)
        people = persons.reindex(range(len(cells)), fill_value=0).to_numpy(float)
    return pd.DataFrame({"people": people, "events": events, "others": others}, cells)


def adjustments_with_intake(
    result: Result,
    demographics_by_period: Mapping[tuple[str, ...], Demographics],
    hidden: Collection[str],
) -> pd.DataFrame:
    """Set each covariate's part in a level's adjustment beside that level's intake, by period.

    A part that would show a small count is added to the rest.
    """
    tables = []
    for key, trace in result.audit.traces.items() if result.audit else ():
        if (demographics := demographics_by_period.get(key)) is None or demographics.intake.empty:
            continue
        parts = trace.adjustments.drop(index=list(hidden), errors="ignore").dropna()
        parts = parts.iloc[natural_order(parts.index.tolist())].rename_axis("treatment")
        table = parts.rename_axis(columns="covariate").stack().rename("adjustment").reset_index()
        table = table.merge(demographics.intake, how="left", on=["treatment", "covariate"])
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
class WeightedRows:
    """Each row's level, its weight, and the number of people that it stands for."""

    level: Ints
    labels: list[str]  # of the levels
    weight: Floats
    count: Floats

    def sums(self, values: Floats) -> Floats:
        """Add up some values within each level."""
        return group_sums(self.level, values, len(self.labels))


def _describe(column: pd.Series, people: WeightedRows, fewest: int) -> pd.DataFrame:
    """Describe one covariate at each level, as far as `fewest` people allow."""
    if holds_lists(column):
        column = pd.Series(np.nan, column.index)  # a list has no one mean or share
    if not (known := column.notna().to_numpy()).all():
        column = column[known]
        people = WeightedRows(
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


def _means(numbers: Floats, people: WeightedRows) -> pd.DataFrame:
    mass, sums = people.sums(people.weight), people.sums(people.weight * numbers)
    error = divide(np.full(len(mass), numbers.std()), np.sqrt(people.sums(np.ones(len(numbers)))))
    own = to_error(divide(sums, mass, np.nan), error)
    return pd.DataFrame({"own": own, "everyone": sums.sum() / mass.sum()})


def _shares(column: pd.Series, people: WeightedRows, fewest: int) -> pd.DataFrame:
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
    nameable = counts.sum(axis=0) >= max(fewest, FEWEST_NAMED)  # or it would point to a few people
    pick = (np.abs(shares - overall) * nameable * (len(labels) > 2)).argmax(axis=1)
    if len(labels) == 2:
        names[names == "1"] = " "  # a switch needs no value beside its name
    having = counts[np.arange(k), pick]
    fewer = np.minimum(having, count - having)
    # A share that is or rounds to all or none tells each person's value, whatever is withheld.
    least = np.maximum(max(fewest, 1), count / 100)
    is_small, is_extreme = fewer < fewest, fewer < least
    has_range = is_extreme & (count >= 2 * least)
    bound = np.ceil(RANGE_STEPS * divide(least, count)) / RANGE_STEPS
    is_rare = having < count / 2
    found = {
        "value": names[pick],
        "own": np.where(is_extreme, np.nan, shares[np.arange(k), pick]),
        "everyone": overall[pick],
        "own_low": np.where(has_range, np.where(is_rare, 0, 1 - bound), np.nan),
        "own_high": np.where(has_range, np.where(is_rare, bound, 1), np.nan),
    }
    is_shown = pd.Series(nameable[pick] & (has_range | ~is_extreme))
    return pd.DataFrame(found).where(is_shown, axis=0).assign(is_small=is_small)


def _has_many_values(numbers: Floats) -> bool:
    return len(np.unique(numbers[:1000])) > 2 or len(pd.unique(numbers)) > 2


def without_names_of_levels(adjustments: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Leave undescribed any category that is one of the levels, such as a referring hospital.

    `names` has the levels' labels and display names. A few small numbers, such as grades, may
    match by chance, so numbers count only where they cover most of the levels.
    """
    if adjustments.empty:
        return adjustments
    value = adjustments["value"].str.casefold()
    is_level = value.isin([name.casefold() for name in names])
    matched = value.where(is_level).groupby(adjustments["covariate"]).transform("nunique")
    is_level &= ~value.str.isdigit() | (matched > adjustments["treatment"].nunique() / 4)
    figures = {x: adjustments[x].mask(is_level) for x in ("own", "everyone", "own_low", "own_high")}
    return adjustments.assign(value=adjustments["value"].mask(is_level, ""), **figures)


def level_details(
    shown: Result, demographics_by_period: DemographicsByPeriod, study: Study
) -> pd.DataFrame:
    """Give the parent and any count of events of each level that is shown."""
    has_events = study.exposure is not None or shown.facts.get("outcome") == "probability"
    tables = {}
    for key, trace in shown.audit.traces.items() if shown.audit else ():
        if key in demographics_by_period:
            events = (
                demographics_by_period[key]
                .counts["events"]
                .where(np.full(len(demographics_by_period[key].counts), has_events))
            )
            parent = pd.Series(trace.parent, events.index, dtype="str")
            own = pd.DataFrame({"events": events, "parent": parent})
            tables[key] = own.rename_axis("treatment").reset_index()
    if not tables:
        return pd.DataFrame()
    rated = shown.table.dropna(subset="effect").loc[:, :"treatment"]
    return rated.merge(stacked(tables, ["period"] if study.period else []))
