"""Show a pandas, Polars or Arrow table to DuckDB as a study's records."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.columns import as_numbers, as_text, encode_labels, holds_numbers
from manyarms.estimation.data.lists import as_arrow_lists, holds_lists, is_list_type
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import MOST_OTHERS, ROW, Records, column_names
from manyarms.sql import cast
from manyarms.sql.database import Database

TIMES = ("date", "datetime")


@dataclass(frozen=True)
class FrameRecords(Records):
    """The records that a frame holds. A row's `ROW` is its position there."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    def fetch(self, names: Sequence[str], **selection: object) -> pd.DataFrame:
        """Take what was not mended from the frame itself, which needs no copy if all is used."""
        mended = super().fetch([name for name in names if name in self.changed], **selection)
        mended = mended if mended.index.is_monotonic_increasing else mended.sort_index()
        own = {name: self.frame[name] for name in names if name not in self.changed}
        rows = pd.DataFrame(own, self.frame.index, copy=False)
        if len(mended) < len(rows):
            rows = rows.take(mended.index)
        return pd.concat([rows, mended], axis=1) if mended.shape[1] else rows


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert a Polars or Arrow table, and keep its lists in Arrow."""
    if isinstance(table, pd.DataFrame):
        return table
    if not hasattr(table, "__arrow_c_stream__") or isinstance(table, pd.Series):
        raise InputError(
            "The data must be a pandas DataFrame, or a Polars or Arrow table, not {}.",
            type(table).__name__,
        )
    table = pa.table(table)
    table = table.cast(pa.schema([each.with_type(_stored(each.type)) for each in table.schema]))
    return table.to_pandas(
        ignore_metadata=True, types_mapper=lambda x: pd.ArrowDtype(x) if is_list_type(x) else None
    )


def frame_records(database: Database, frame: pd.DataFrame, analysis: Analysis) -> FrameRecords:
    """Lend the study's columns to DuckDB, with some others in which totals and repeats may show."""
    frame, wanted = frame.reset_index(drop=True), analysis.wanted_columns
    _check_columns(frame, [*wanted, *analysis.categorical])
    labels = set(analysis.label_columns)
    values = {name: _as_arrow(frame[name], analysis, name in labels) for name in wanted}
    unused = [name for name in frame.columns.drop_duplicates(keep=False) if name not in values]
    for name in unused[:MOST_OTHERS]:
        with suppress(pa.ArrowException, OverflowError):  # the study does not depend on it
            if pa.types.is_primitive((other := pa.array(frame[name])).type) or _is_text(other):
                values.setdefault(str(name), other)
    names = column_names(values)
    stored = [name[1:-1].replace('""', '"') for name in names.values()]
    period = frame[analysis.period].dtype if analysis.period else None
    order = period.categories if isinstance(period, pd.CategoricalDtype) and period.ordered else []
    categories = [name for name in wanted if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    records = FrameRecords(
        database,
        database.lend(pa.table([np.arange(len(frame)), *values.values()], [ROW, *stored])),
        columns={name: names[name] for name in wanted},
        others={name: names[name] for name in values if name not in wanted},
        declared=frozenset([*categories, *analysis.categorical]),
        period_order=[as_text(label) for label in order],
        frame=frame,
    )
    codes = [name for name in analysis.categorical if name in wanted]
    return records.mended({name: cast(records[name], "VARCHAR") for name in codes})


def _check_columns(frame: pd.DataFrame, names: Sequence[str]) -> None:
    doubled = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if name not in frame.columns:
            hint = did_you_mean(name, map(str, frame.columns))
            raise InputError('The data have no column "{}".{}', name, hint)
        if name in doubled:
            raise InputError('The data have two columns named "{}". Rename one.', name)


def _as_arrow(column: pd.Series, analysis: Analysis, is_label: bool) -> pa.Array | pa.ChunkedArray:
    """Give a column the type that the fit takes it for, with null for whatever is missing."""
    name, kind = column.name, column.dtype.kind
    if holds_lists(column):
        return as_arrow_lists(column)
    if kind in "iu":
        return pa.array(column)
    if name in analysis.quantity_columns:
        role = "outcome" if name == analysis.outcome else "column"
        return pa.array(as_numbers(column, role), from_pandas=True)
    if not is_label:
        if kind == "b":
            return pa.array(column).cast(pa.int8())
        if holds_numbers(column):
            return pa.array(as_numbers(column, "column"), from_pandas=True)
        if kind in "mM" or pd.api.types.infer_dtype(column) in TIMES:
            return pa.array(column if kind in "mM" else pd.to_datetime(column))
    if isinstance(column.dtype, pd.StringDtype):
        text = pa.array(column)
        is_empty = pc.equal(text, "")
        return pc.if_else(is_empty, None, text) if pc.any(is_empty).as_py() else text
    code, labels = encode_labels(column)
    is_missing = np.append(np.equal(labels, "") if labels else [], True).astype(bool)[code]
    return pa.DictionaryArray.from_arrays(code, pa.array(labels, pa.string()), is_missing)


def _is_text(values: pa.Array) -> bool:
    kind = values.type.value_type if pa.types.is_dictionary(values.type) else values.type
    return kind in (pa.string(), pa.large_string())


def _stored(kind: pa.DataType) -> pa.DataType:
    """Give a type that Arrow can compute on, which the text views of Polars are not."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _stored(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([each.with_type(_stored(each.type)) for each in kind])
    return pa.large_list(_stored(kind.value_type)) if is_list_type(kind) else kind
