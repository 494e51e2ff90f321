"""Load a vector's components without widening them: lists, and columns of 0 and 1."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.lists import SEPARATORS, is_dosed, is_list_type, separator_of
from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.columns.cells import Cells, Column, stacked
from manyarms.tasks.ingest.columns.labels import without_missing
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks
from manyarms.tasks.ingest.shelf import cast_shelved, mapped

TEXT = pa.large_string()
DOSED = pa.large_list(pa.struct({"name": TEXT, "dose": pa.float64()}))
NUMBER_TESTS = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
LISTS_TO_JUDGE_BY = 100_000  # ten times as many as there may be items
MARKS = r"[;|,\n[{]"
BRACKETED = r"(?s)^(\[.*\]|\{.*\}|c\(.*\)|\((['\"].*)?\))$"
NOT_NAMES = r"^\[[^]]*\)$|^\([^)]*\]$|: ?\d"  # bands such as [0, 10), or doses


def is_listed(column: Column) -> bool:
    return any(is_list_type(cells.raw.type) for cells in column.cells)


def load_lists(column: Column) -> pa.ChunkedArray:
    """Lists of text, as the items are labels; or of such labels with their doses."""
    return stacked([_as_labels(cells) for cells in column.cells])


def text_lists(stacks: Stacks, column: Column) -> pa.ChunkedArray | None:
    """The column as lists, if it clearly holds lists that were saved as text."""
    if column.declared or column.is_labelled or "word" not in column.kinds:
        return None
    if not any(_has(cells.text, MARKS) for cells in column.cells):
        return None
    text = stacked([without_missing(stacks, cells) for cells in column.cells])
    if _has(text, NOT_NAMES) or not len(labels := _some_labels(stacks, text)):
        return None
    bracketed = pc.mean(pc.match_substring_regex(labels, BRACKETED)).as_py() > 0.5
    if not (separator := "," if bracketed else separator_of(labels.to_pylist(), SEPARATORS)):
        return None
    column.cells[0].note(
        "it holds lists, so each item is a component. To compare the combinations instead, list it "
        "under categorical."
    )
    piece = Piece(text, None, {"bracketed": bracketed, "separator": separator})
    return cast_shelved(stacks.ask("split_lists", piece)["value"], pa.large_list(TEXT))


def _has(text: pa.ChunkedArray, pattern: str) -> bool:
    return any(pc.any(pc.match_substring_regex(x.unique(), pattern)).as_py() for x in text.chunks)


def _some_labels(stacks: Stacks, text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Enough to judge by. Every item that stands alone is among them."""
    arguments = {"most": LISTS_TO_JUDGE_BY, "separators": f"[{''.join(SEPARATORS)}]"}
    return stacks.ask("sample_labels", Piece(text, None, arguments))["text"]


def _as_labels(cells: Cells) -> pa.ChunkedArray:
    where, raw = f'{cells.part.where}: column "{cells.name}"', cells.raw
    if is_list_type(raw.type) and is_dosed(raw.type):
        return mapped(lambda chunk: _with_doses(chunk, where), raw, DOSED)
    if not is_list_type(raw.type) or pa.types.is_nested(raw.type.value_type):
        raise InputError(f"{where} must hold lists of names or codes, but holds {raw.type}.")
    whole, kind = pa.large_list(_whole(pc.list_flatten(raw), where)), pa.large_list(TEXT)
    return mapped(lambda chunk: chunk.cast(whole).cast(kind), raw, kind)


def _with_doses(raw: pa.Array, where: str) -> pa.Array:
    names, doses = (pc.struct_field(pc.list_flatten(raw), j) for j in (0, 1))
    if not any(test(doses.type) for test in NUMBER_TESTS):
        raise InputError(
            f"{where} lists pairs whose second part is not a number. Give each name first and then "
            "its dose, as in list({'drug': drug, 'dose': dose::DOUBLE})."
        )
    parts = [names.cast(_whole(names, where)).cast(TEXT), doses.cast(pa.float64(), safe=False)]
    ends = np.append(0, np.cumsum(pc.list_value_length(raw).fill_null(0)))
    pairs = pa.StructArray.from_arrays(parts, ["name", "dose"])
    return pa.LargeListArray.from_arrays(ends, pairs)


def _whole(items: pa.Array, where: str) -> pa.DataType:
    """The type through which the items become text."""
    if not pa.types.is_floating(items.type):
        return items.type
    if pc.any(pc.not_equal(pc.floor(items), items)).as_py():
        raise InputError(
            f"{where} lists decimal numbers, so codes such as 1.1 and 1.10 may have merged. "
            "List them as text."
        )
    return pa.int64()


def stored_switches(column: Column) -> pa.ChunkedArray | None:
    """The column, if its files hold it as 0 and 1, so that there is nothing to read or check."""
    for cells in column.cells:
        is_whole = pa.types.is_integer(cells.raw.type) or pa.types.is_boolean(cells.raw.type)
        if not is_whole or column.declared or column.is_labelled or {0, 1} & {*cells.numeric_codes}:
            return None
        if not {*pc.min_max(cells.raw).as_py().values()} <= {0, 1}:
            return None
    return stacked([cast_shelved(cells.raw, pa.int8()) for cells in column.cells])


def narrowed(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A byte for each row in place of eight, if the numbers are all 0 and 1."""
    if values.type != pa.float64():
        return values
    is_switch = pc.all(pc.or_(pc.equal(values, 0), pc.equal(values, 1))).as_py()
    return cast_shelved(values, pa.int8()) if is_switch else values
