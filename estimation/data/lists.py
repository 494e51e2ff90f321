"""Columns whose cells are lists, such as each patient's drugs, with or without their doses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_scalar
from scipy.sparse import csr_array

from manyarms.estimation.data.columns import LARGEST, encode_labels, natural_order
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import Caution, InputError, Message, counted
from manyarms.estimation.numerics.arrays import Floats, Ints, group_order


@dataclass(frozen=True)
class Item:
    """The rows whose lists have one item, and its doses there if it has any."""

    rows: Ints  # that list it, in order
    doses: Floats | None  # in each, if the list has doses


def is_dosed(kind: pa.DataType) -> bool:
    """Say whether a list's items are pairs, of a name and then a dose."""
    pair = kind.value_type
    return (
        pa.types.is_struct(pair)
        and len(pair) == 2
        and not any(pa.types.is_nested(x.type) for x in pair)
    )


def is_list_type(kind: pa.DataType) -> bool:
    """Say whether an Arrow type is any kind of list."""
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(kind) for test in tests)


def holds_lists(column: pd.Series) -> bool:
    """Say whether a column's cells are lists, sets or mappings."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return is_list_type(column.dtype.pyarrow_dtype)
    if column.dtype != object:
        return False
    first = next((cell for cell in column if not is_scalar(cell) or pd.notna(cell)), None)
    return isinstance(first, list | set | frozenset | dict | np.ndarray)


def rows_of_items(column: pd.Series) -> tuple[dict[str, Item], list[Caution]]:
    """Give the rows that have each item, with the items in natural order, and any warnings."""
    name, lists = Message('Treatment "{}"', column.name), as_arrow_lists(column)
    names, doses = pc.list_flatten(lists), None
    if is_dosed(lists.type):
        names, doses = (pc.struct_field(names, j) for j in (0, 1))
    code, labels = encode_labels(names.to_pandas(types_mapper=pd.ArrowDtype))
    check_limit("components", len(labels), name)
    row = pc.list_parent_indices(lists).to_numpy().astype(np.int32)
    if "" in labels:
        code = np.where(code == labels.index(""), -1, code)
    if not (named := code >= 0).any():
        raise InputError("{} lists nothing in any row.", name)
    blanks, row, code = int((~named).sum()), row[named], code[named]
    amounts = None if doses is None else _doses(doses.filter(named), name)
    places = np.split(group_order(code), np.bincount(code, minlength=len(labels)).cumsum()[:-1])
    items = {}
    for j in filter(labels.__getitem__, natural_order(labels)):
        first = np.flatnonzero(np.diff(rows := row[places[j]], prepend=-1))
        own = None if amounts is None else np.add.reduceat(amounts[places[j]], first)
        items[labels[j]] = Item(rows[first], own)
    notes = {}
    if empty := int((np.bincount(row, minlength=len(column)) == 0).sum()):
        notes["empty"] = f"lists nothing in {counted(empty, 'rows')}. They count as having none."
    if blanks:
        notes["blank"] = f"lists a missing value {blanks:,} times, which counts as nothing."
    if repeats := len(row) - sum(len(item.rows) for item in items.values()):
        fate = "Each counts once." if doses is None else "Their doses are added."
        notes["repeated"] = f"repeats an item in its row {repeats:,} times. {fate}"
    about = str(column.name)
    return items, [Caution(f"{kind} items", f"{name} {x}", about) for kind, x in notes.items()]


def indicator_matrix(column: pd.Series) -> csr_array:
    """Give a column for each item, in sorted order, with a 1 in the rows that list it."""
    lists = as_arrow_lists(column)
    names = pc.list_flatten(lists)
    if is_dosed(lists.type):
        names = pc.struct_field(names, 0)
    code, labels = encode_labels(names.to_pandas(types_mapper=pd.ArrowDtype))
    row, named = pc.list_parent_indices(lists).to_numpy(), code >= 0
    place = np.argsort(np.argsort(np.array(labels, object)))
    cells = row[named].astype(np.int32), place[code[named]].astype(np.int32)
    matrix = csr_array((np.ones(named.sum(), bool), cells), shape=(len(column), len(labels)))
    return matrix.astype(np.float32)


def fingerprints(column: pd.Series) -> Floats:
    """Give each list an arbitrary number, which is the same for lists of the same items."""
    matrix = indicator_matrix(column)
    return matrix @ np.random.default_rng(0).integers(2**40, size=matrix.shape[1]).astype(float)


def _doses(doses: pa.Array, name: str) -> Floats:
    if pa.types.is_string(doses.type) or pa.types.is_large_string(doses.type):
        raise InputError("{} lists doses that are text. Give each name first, then a number.", name)
    values = doses.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if unknown := np.count_nonzero(~(np.abs(values) < LARGEST)):
        raise InputError(
            "{} lists an item with a missing or infinite dose {:,} times. Fill them in, or leave "
            "out those rows.",
            name,
            unknown,
        )
    return values


def _as_list(cell: Any) -> Any:
    if isinstance(cell, dict):  # some versions of Arrow sort the fields
        return [{"name": name, "quantity": dose} for name, dose in cell.items()]
    return cell if is_scalar(cell) else list(cell)


def as_arrow_lists(column: pd.Series) -> pa.Array:
    """Convert a column of lists, sets or dictionaries of doses."""
    if column.dtype == object:
        cells = [_as_list(cell) for cell in column]
        if any(isinstance(cell, str) for cell in cells):
            raise InputError('Column "{}" mixes lists and text. Make each a list.', column.name)
    try:
        lists = pa.array(cells if column.dtype == object else column, from_pandas=True)
    except pa.ArrowException:
        lists = None
    if lists is None or (pa.types.is_nested(lists.type.value_type) and not is_dosed(lists.type)):
        raise InputError(
            'Column "{}" must list only text, or only numbers, or names with doses.', column.name
        )
    return lists
