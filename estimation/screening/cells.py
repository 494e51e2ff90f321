"""Count the records in each group, period and level, and find the levels that are too small."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.errors import InputError
from manyarms.estimation.options import Analysis, Options
from manyarms.estimation.screening.records import DIGEST, Records
from manyarms.sql import Sql, statement


@dataclass(frozen=True)
class RowCounts:
    """A row for each group, period and level, and each reason for which its rows are set aside."""

    keys: pd.DataFrame  # the labels, by their columns' names
    counts: pd.DataFrame  # `reason`, `rows`, `people`, and the sum of the rows' `digest`

    @classmethod
    def of(cls, records: Records, analysis: Analysis, options: Options) -> "RowCounts":
        """Count for the outcome of `options`, which is the study's own or its control."""
        names = cell_columns(analysis)
        found = records.database.frame(
            "marts/cells",
            records=records.table,
            keys=records.each(names),
            reason=records.reason(options, analysis.by),
            people=records.get(analysis.people_column),
            person=records.get(analysis.person_id if analysis.fewest_people else None),
            digest=records.columns.get(DIGEST),
        )
        return cls(found.iloc[:, : len(names)].set_axis(names, axis=1), found.iloc[:, len(names) :])

    def __getitem__(self, rows: object) -> "RowCounts":
        return RowCounts(self.keys.iloc[rows], self.counts.iloc[rows])

    @property
    def used(self) -> "RowCounts":
        """The cells of the rows that can be used."""
        return self[self.counts["reason"].isna().to_numpy()]

    @property
    def rows(self) -> int:
        """The number of records."""
        return int(self.counts["rows"].sum())

    @property
    def set_aside(self) -> dict[str, int]:
        """The rows that cannot be used, by their first reason."""
        return {x: int(rows) for x, rows in self.counts.groupby("reason")["rows"].sum().items()}


def cell_columns(analysis: Analysis) -> list[str]:
    """Name the columns that tell a level in one group and period from all others."""
    levels = analysis.level_columns
    return list(dict.fromkeys([*analysis.by, *filter(None, [analysis.period]), *levels]))


def small_levels(cells: RowCounts, analysis: Analysis) -> pd.DataFrame:
    """Give the keys of the levels with fewer people than may be published.

    Only usable rows count. A level that has none is judged by all its people, since the run would
    otherwise publish how many of them were set aside, and why.
    """
    fewest, keys = analysis.fewest_people, cells.keys
    is_named = keys.notna().all(axis=1)
    if fewest < 2 or analysis.is_vector or not is_named.any():
        return keys[:0]
    counts, levels = cells.counts[is_named], [keys[name] for name in keys]
    people = counts["people"].where(counts["reason"].isna(), 0).groupby(levels).sum()
    if (
        analysis.exposure
        and not (analysis.people_column or analysis.person_id)
        and people.median() < fewest
    ):
        return keys[:0]  # these rows are totals, and days at risk need not be people
    if (people < fewest).all():
        raise everything_withheld(fewest)
    people = people.where(people > 0, counts["people"].groupby(levels).sum())
    small = people.index[(people > 0) & (people < fewest)].to_frame(index=False)
    is_one_fit = not analysis.by and analysis.period is None
    if is_one_fit and analysis.baseline_level(compound_labels(small)[1]) is not None:
        raise InputError(
            'The baseline "{}" is suppressed. Choose another baseline.', analysis.baseline
        )
    return small


def everything_withheld(fewest: int) -> InputError:
    """Describe a study or a group that has nothing to publish."""
    return InputError(
        "Everything has fewer people than suppress_below, which is {}. If a row stands for many, "
        "name the column that counts them as people. If the records are public, set it to 0.",
        fewest,
    )


def among(records: Records, names: Sequence[str], levels: Sequence[Sequence[str]]) -> Sql | None:
    """Write the condition that a row is of one of some levels or groups, if there are any."""
    return statement("marts/is_among", keys=records.each(names), levels=levels) if levels else None


def without_levels(records: Records, levels: pd.DataFrame) -> Records:
    """Leave out the rows of the levels that are withheld."""
    if (condition := among(records, list(levels), levels.to_numpy().tolist())) is None:
        return records
    view = records.database.view("marts/not_withheld", records=records.table, is_withheld=condition)
    return replace(records, table=view)
