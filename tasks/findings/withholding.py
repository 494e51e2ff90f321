"""Keep small levels out of everything that is published.

A withheld level's rows are taken out before anything is checked, counted or fitted. So nothing
that is published depends on their outcomes, and no total includes them.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.data.components import WITHHELD
from manyarms.estimation.data.groups import has_group
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.periods import encode_periods
from manyarms.estimation.data.preparation import usable_rows
from manyarms.estimation.data.tables import Figures, SomeTable, rows_with, tally
from manyarms.estimation.errors import InputError
from manyarms.estimation.families import choose_family
from manyarms.estimation.numerics.arrays import Mask
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.findings.census import people_in
from manyarms.tasks.findings.small_counts import FEW_EVENTS
from manyarms.tasks.ingest.ledger import Ledger
from manyarms.tasks.study.settings import Study

COUNT = re.compile(r'(?<![\w."-])\d[\d,]*(?= (rows|values|labels|of)\b)|(?<= of )[\d,]+(?=:)')
ROWS_NOT_PEOPLE = (
    "With exposure, suppress_below counts rows, since days need not be people. If a row stands for "
    "many people, name the column of their number as people."
)


def withhold(
    table: SomeTable, study: Study, options: Options, by: Sequence[str]
) -> tuple[SomeTable, pd.DataFrame]:
    """The rows that may be used, and each withheld level's group, period and label."""
    fewest, period = study.suppress_below, [] if options.period is None else [options.period]
    names = [*by, *["period"] * len(period), "treatment"]
    if fewest < 2 or options.chosen_kind != "levels":
        return table, pd.DataFrame(columns=names)

    def people(block: pd.DataFrame) -> Figures:
        usable = usable_rows(block, choose_family(block, options))[0]
        return {"people": usable * people_in(block, study)}

    keys = list(dict.fromkeys([*by, *period, *options.treatment_columns]))
    found = tally(table, keys, [*options.needed_columns, *filter(None, [study.people])], people)
    if not len(found := found[has_group(found.cells, keys)]):
        return table, pd.DataFrame(columns=names)
    small = found.sums["people"].to_numpy() < fewest
    if small.all() and options.exposure is not None and study.people is None:
        raise InputError(f"{everything_withheld(fewest)} {ROWS_NOT_PEOPLE}")
    if small.all():
        raise everything_withheld(fewest)
    cells = found.cells[small].astype("str")
    code, labels = compound_labels(cells[options.treatment_columns])
    if options.baseline_level(labels) is not None and not period and not study.by:
        raise InputError(
            f'The baseline "{options.baseline}" is suppressed. Choose another baseline.'
        )
    withheld = (
        cells[[*by, *period]].assign(**{" ": [labels[j] for j in code]}).set_axis(names, axis=1)
    )
    if not small.any():
        return table, withheld
    gone = pd.MultiIndex.from_frame(found.cells[small])
    kept = rows_with(table, keys, lambda block: ~_among(block[keys], gone))
    return cast(SomeTable, table[kept]), withheld


def _among(rows: pd.DataFrame, cells: pd.MultiIndex) -> Mask:
    return cells.get_indexer(pd.MultiIndex.from_frame(rows)) >= 0


def everything_withheld(fewest: int) -> InputError:
    return InputError(f"Everything has fewer people than suppress_below, which is {fewest}.")


def without_counts(ledger: Ledger, rows: int) -> Ledger:
    """The ledger's own counts include the withheld rows, so they stay in the warehouse."""

    def vague(notes: list[str]) -> list[str]:
        notes = [COUNT.sub("some", note) for note in notes if note not in ledger.private_notes]
        return [note[0].upper() + note[1:] if note.startswith("some ") else note for note in notes]

    changes = {
        "rows": rows,
        "private_notes": [],
        "sources": [source.model_copy(update={"rows": None}) for source in ledger.sources],
        "notes": vague(ledger.notes),
        "bookkeeping": vague(ledger.bookkeeping),
    }
    return ledger.model_copy(update=changes)


def with_withheld(
    result: Result, levels: pd.DataFrame, hidden: Collection[str], study: Study
) -> Result:
    """A withheld level or component has a row with its label, and no figure.

    The `levels` were not fitted. The `hidden` ones were, and have few events.
    """
    table = result.table
    if len(levels):
        table = pd.concat([table, levels.assign(note=WITHHELD)], ignore_index=True)
        table = table.take(natural_order(table["treatment"].tolist()))
        if "period" in levels:
            table = table.take(np.argsort(encode_periods(table["period"]).code, kind="stable"))
    is_small, is_hidden = table["note"] == WITHHELD, table["treatment"].isin(list(hidden))
    if not (gone := is_small | is_hidden).any():
        return result
    table = table.assign(**{x: table[x].mask(gone) for x in table.select_dtypes("number")})
    people = "people" if study.trials or study.people else study.rows_are
    table.loc[gone, ["flag", "note"]] = ["suppressed", FEW_EVENTS]
    table.loc[is_small, "note"] = f"fewer than {study.suppress_below} {people}"
    counts = {
        f"flagged_{side}": float((table["flag"] == side).sum()) for side in ("above", "below")
    }
    diagnostics = result.diagnostics | counts | {"treatments": float(table["treatment"].nunique())}
    return replace(result, table=table.reset_index(drop=True), diagnostics=diagnostics)
