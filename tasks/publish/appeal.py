"""One level's rows in a published run, with what each added to its figure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.errors import InputError, listed
from manyarms.estimation.inference.workings import Workings
from manyarms.estimation.numerics.arrays import Ints
from manyarms.estimation.stages import run_stages
from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.findings.validation import examine
from manyarms.tasks.fit.workings import load_workings
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.validate.rules import check_directly

FIGURES = ["expected", "weight", "contribution"]
AGREEMENT = 1e-4  # standard errors, within which a figure is the published one


@dataclass(frozen=True)
class Traced:
    """One row of the table."""

    row: int
    workings: Workings
    level: int
    records: pd.DataFrame  # as the snapshot has them
    figures: pd.DataFrame  # in the same order


def trace_rows(run: StoredRun, ratings: Ratings, rows: Sequence[int]) -> list[Traced]:
    """Those of the table's `rows` that have a figure."""
    study, snapshot = run.study, run.snapshot()
    if study.chosen_kind == "vector" or study.protocol == "paper":
        raise InputError('Rows can be traced only for levels, under protocol "crossfit".')
    if not (rows := [row for row in rows if not np.isnan(ratings.rows[row].unshrunk)]):
        raise InputError("It has no figure in this run, so there are no rows to trace.")
    stored, wanted = run.workings(), [ratings.keys[row][:-1] for row in rows]
    if all(key in stored for key in wanted):
        only = {study.treatment_columns[0]: [ratings.rows[rows[0]].treatment]}
        frame, digests = snapshot.digested(only if len(study.treatment_columns) == 1 else None)
        found = iter([(key, load_workings(stored[key])) for key in wanted])
    else:
        frame = snapshot.records()
        digests, found = np.arange(len(frame)), _refitted(run, frame, wanted)
    traced = []
    for key, workings in found:
        row = rows[wanted.index(key)]
        published, labels = ratings.rows[row], workings.labels.tolist()
        level = labels.index(published.treatment) if published.treatment in labels else None
        again = np.nan if level is None else workings.unshrunk[level]
        if (
            level is None
            or not abs(again - published.unshrunk) <= AGREEMENT * published.std_error + 1e-12
        ):
            raise InputError(
                f"Run {run.name} kept no workings, and this version of manyarms gives {again:.4g} "
                f"where it published {published.unshrunk:.4g}. So its rows cannot be traced. "
                "`manyarms rerun` makes a run from the same records whose rows can."
            )
        figures = workings.rows()[workings.level == level]
        traced.append(
            Traced(
                row,
                workings,
                level,
                frame.iloc[_places(figures.index.to_numpy(), digests)],
                figures,
            )
        )
    return traced


def _refitted(
    run: StoredRun, frame: pd.DataFrame, wanted: list[Labels]
) -> Iterator[tuple[Labels, Workings]]:
    """An earlier version kept no workings. Each row is then named by its place in `frame`."""
    study, count = run.study, len(run.study.by)
    kept, validation = examine(frame, run.snapshot().ledger(), study, check_directly)
    for labels in dict.fromkeys(key[:count] for key in wanted):
        own = kept[(kept[study.by] == list(labels)).all(axis=1)]
        audit = run_stages(own, validation.ledger.options(study), validation.families).audit
        for key in (key for key in wanted if key[:count] == labels):
            if (
                audit is None
                or (trace := audit.traces.get(key[count:])) is None
                or trace.workings is None
            ):
                raise InputError(f"This version of manyarms cannot fit run {run.name} again.")
            yield (
                key,
                Workings(
                    **vars(trace.workings) | {"row": own.index.to_numpy()[trace.workings.row]}
                ),
            )


def _places(wanted: Ints, digests: Ints) -> Ints:
    """Identical records share a digest, and take its places in turn."""
    order = np.argsort(digests, kind="stable")
    turn = pd.Series(wanted).groupby(wanted).cumcount().to_numpy()
    return order[np.searchsorted(digests[order], wanted) + turn]


def rows_table(run: StoredRun, traced: Sequence[Traced]) -> pd.DataFrame:
    """Each record, key first, and then its figures."""
    study, parts = run.study, []
    is_derived = bool(study.exposure or study.trials or study.duration)
    for each in traced:
        figures = each.figures[["outcome"] * is_derived + FIGURES].rename(
            columns={"outcome": "outcome_used"}
        )
        records = each.records[list(dict.fromkeys([*study.key, *each.records]))]
        records = records.rename(columns={name: f"{name} (given)" for name in figures})
        parts.append(pd.concat([records, figures.set_axis(records.index)], axis=1).sort_index())
    return pd.concat(parts)


def without(
    run: StoredRun, traced: Sequence[Traced], keys: Sequence[str]
) -> Iterator[tuple[Traced, int, float, float]]:
    """Where a key is found: how many rows go, the figure then, and how much wider its error is."""
    if not run.study.key:
        raise InputError(
            "The study has no key, so its rows cannot be named. Set key, and run it again."
        )
    names = [_keys(each.records[run.study.key]) for each in traced]
    if unknown := [f'"{key}"' for key in keys if not any((own == key).any() for own in names)]:
        raise InputError(f"None of its rows that were used has the key {listed(unknown)}.")
    for each, own in zip(traced, names, strict=True):
        kept, weight = ~np.isin(own, keys), each.figures["weight"].to_numpy()
        if weight[kept].sum() <= 1e-9:
            raise InputError("That leaves out all of its weight, so there is no figure.")
        if not kept.all():
            wider = np.linalg.norm(weight[kept]) / weight[kept].sum() / np.linalg.norm(weight)
            yield (
                each,
                int(np.sum(~kept)),
                each.workings.effect_of(each.level, each.figures, kept),
                float(wider),
            )


def _keys(columns: pd.DataFrame) -> np.ndarray:
    code, labels = compound_labels(columns.map(as_text))
    return np.array(labels)[code]
