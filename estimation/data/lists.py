"""Columns whose cells are lists, such as each patient's drugs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_scalar

from manyarms.estimation.data.columns import encode_labels, natural_order
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.data.suspects import alike_labels
from manyarms.estimation.errors import Caution, InputError, counted
from manyarms.estimation.numerics.arrays import Ints, group_order


def is_list_type(kind: pa.DataType) -> bool:
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(kind) for test in tests)


def holds_lists(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return is_list_type(column.dtype.pyarrow_dtype)
    if column.dtype != object:
        return False
    first = next((cell for cell in column if not is_scalar(cell) or pd.notna(cell)), None)
    return isinstance(first, list | set | frozenset | np.ndarray)


def lists_misplaced(name: str) -> str:
    return (
        f'Column "{name}" holds lists, so its one role can be that of a vector treatment. If it '
        "is the treatment, set kind to vector."
    )


def rows_of_items(column: pd.Series) -> tuple[dict[str, Ints], list[Caution]]:
    """The rows that list each item, in the items' natural order, and what to say of them."""
    name, lists = f'Treatment "{column.name}"', _as_arrow(column)
    code, labels = encode_labels(pc.list_flatten(lists).to_pandas(types_mapper=pd.ArrowDtype))
    check_limit("components", len(labels), name)
    row = pc.list_parent_indices(lists).to_numpy().astype(np.int32)
    if "" in labels:
        code = np.where(code == labels.index(""), -1, code)
    if not (named := code >= 0).any():
        raise InputError(f"{name} lists nothing in any row.")
    if blanks := int((~named).sum()):
        row, code = row[named], code[named]
    parts = np.split(row[group_order(code)], np.bincount(code, minlength=len(labels)).cumsum()[:-1])
    rows = {
        labels[j]: parts[j][np.diff(parts[j], prepend=-1) > 0]
        for j in natural_order(labels)
        if labels[j]
    }
    notes = {}
    if empty := int((np.bincount(row, minlength=len(column)) == 0).sum()):
        notes["empty"] = f"lists nothing in {counted(empty, 'rows')}. They count as having none."
    if blanks:
        notes["blank"] = f"lists a missing value {blanks:,} times, which counts as nothing."
    if repeats := len(row) - sum(map(len, rows.values())):
        notes["repeated"] = f"repeats an item in its row {repeats:,} times. Each counts once."
    about = str(column.name)
    said = [Caution(f"{kind} items", f"{name} {text}", about) for kind, text in notes.items()]
    return rows, [*said, *alike_labels(rows, "Treatment", about)]


def _as_arrow(column: pd.Series) -> pa.Array:
    if column.dtype == object:
        cells = [cell if is_scalar(cell) else list(cell) for cell in column]
        if any(isinstance(cell, str) for cell in cells):
            raise InputError(f'Treatment "{column.name}" mixes lists and text. Make each a list.')
    try:
        lists = pa.array(cells if column.dtype == object else column, from_pandas=True)
    except pa.ArrowException:
        lists = None
    if lists is None or pa.types.is_nested(lists.type.value_type):
        raise InputError(f'Treatment "{column.name}" must list only text, or only numbers.')
    return lists
