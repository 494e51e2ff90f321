"""One level's rows in a published run, with what each added to its figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.errors import InputError
from manyarms.estimation.inference.contributions import Contributions
from manyarms.estimation.numerics.arrays import Ints
from manyarms.estimation.screening.records import DIGEST
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.fit.contributions import load_contributions
from manyarms.tasks.publish.stored import StoredRun

FIGURES = ["expected", "weight", "contribution"]


@dataclass(frozen=True)
class Traced:
    """One row of the table."""

    row: int
    contributions: Contributions
    level: int
    records: pd.DataFrame  # as the snapshot has them
    figures: pd.DataFrame  # in the same order


def trace_rows(run: StoredRun, ratings: Ratings, rows: Sequence[int]) -> list[Traced]:
    """Find the records and their contributions, for those of the `rows` that have a figure."""
    study, snapshot = run.study, run.snapshot()
    if study.is_vector or study.protocol == "paper":
        raise InputError('Rows can be traced only for levels, under protocol "crossfit".')
    if not (rows := [row for row in rows if not np.isnan(ratings.rows[row].unshrunk)]):
        raise InputError("It has no figure in this run, so there are no rows to trace.")
    stored, wanted = run.contributions(), [ratings.keys[row][:-1] for row in rows]
    if not all(key in stored for key in wanted):
        raise InputError(
            "Run {} kept no figures for its rows, so they cannot be traced. `manyarms rerun` makes "
            "a run from the same records whose rows can.",
            run.name,
        )
    label, column = ratings.rows[rows[0]].treatment, study.treatment_columns
    with snapshot.records(None) as records:
        only = records[column[0]] if len(column) == 1 else None
        columns = records.columns.values()
        frame = records.database.frame(
            "marts/level_rows", records=records.table, columns=columns, column=only, label=label
        )
        frame = frame.set_axis(list(records.columns), axis=1)
    digests, traced = frame.pop(DIGEST).to_numpy(), []
    for row, key in zip(rows, wanted, strict=True):
        contributions = load_contributions(stored[key])
        level = contributions.labels.tolist().index(label)
        figures = contributions.rows()[contributions.level == level]
        own = frame.iloc[_places(figures.index.to_numpy(), digests)]
        traced.append(Traced(row, contributions, level, own, figures))
    return traced


def _places(wanted: Ints, digests: Ints) -> Ints:
    """Find each wanted digest among the records'. Identical records take its places in turn."""
    order = np.argsort(digests, kind="stable")
    turn = pd.Series(wanted).groupby(wanted).cumcount().to_numpy()
    return order[np.searchsorted(digests[order], wanted) + turn]


def rows_table(run: StoredRun, traced: Sequence[Traced]) -> pd.DataFrame:
    """Make a table of each record, with its key first and its figures last."""
    study, parts = run.study, []
    is_derived = bool(study.size_column or study.duration)
    for each in traced:
        figures = each.figures[(["outcome"] if is_derived else []) + FIGURES].rename(
            columns={"outcome": "outcome_used"}
        )
        records = each.records[list(dict.fromkeys([*study.key, *each.records]))]
        records = records.rename(columns={name: f"{name} (given)" for name in figures})
        parts.append(pd.concat([records, figures.set_axis(records.index)], axis=1).sort_index())
    return pd.concat(parts)
