"""Load a vector's components without widening them: lists, and columns of 0 and 1."""

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.lists import is_list_type
from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.columns.cells import Cells, Column, stacked


def is_listed(column: Column) -> bool:
    return any(is_list_type(cells.raw.type) for cells in column.cells)


def load_lists(column: Column) -> pa.ChunkedArray:
    """Lists of text, as the items are labels."""
    return stacked([_as_labels(cells) for cells in column.cells])


def _as_labels(cells: Cells) -> pa.ChunkedArray:
    where, raw = f'{cells.part.where}: column "{cells.name}"', cells.raw
    if not is_list_type(raw.type) or pa.types.is_nested(raw.type.value_type):
        raise InputError(f"{where} must hold lists of names or codes, but holds {raw.type}.")
    if pa.types.is_floating(raw.type.value_type):
        items = pc.list_flatten(raw)
        if pc.any(pc.not_equal(pc.floor(items), items)).as_py():
            raise InputError(
                f"{where} lists decimal numbers, so codes such as 1.1 and 1.10 may have merged. "
                "List them as text."
            )
        raw = raw.cast(pa.large_list(pa.int64()))
    return raw.cast(pa.large_list(pa.large_string()))


def stored_switches(column: Column) -> pa.ChunkedArray | None:
    """The column, if its files hold it as 0 and 1, so that there is nothing to read or check."""
    for cells in column.cells:
        is_whole = pa.types.is_integer(cells.raw.type) or pa.types.is_boolean(cells.raw.type)
        if not is_whole or column.declared or column.is_labelled or {0, 1} & {*cells.numeric_codes}:
            return None
        if not {*pc.min_max(cells.raw).as_py().values()} <= {0, 1}:
            return None
    return stacked([cells.raw.cast(pa.int8()) for cells in column.cells])


def narrowed(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A byte for each row in place of eight, if the numbers are all 0 and 1."""
    if values.type != pa.float64():
        return values
    is_switch = pc.all(pc.or_(pc.equal(values, 0), pc.equal(values, 1))).as_py()
    return values.cast(pa.int8()) if is_switch else values
