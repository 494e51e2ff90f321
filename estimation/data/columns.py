"""Read one column of a frame as labels or as numbers."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from manyarms.estimation.errors import InputError, public
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask

LARGEST = 1e50  # higher powers of anything larger overflow
NUMERIC_CONTENTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_text(value: object) -> str:
    """Write a label as its source shows it. An integer that passed through a float loses ".0"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def encode_labels(column: pd.Series) -> tuple[Ints, list[str]]:
    """Give codes in order of first appearance, and their labels. A missing value gets -1."""
    codes, values = pd.factorize(column)
    labels = [as_text(value) for value in values.tolist()]
    if len(set(labels)) == len(labels):
        return codes, labels
    merged, unique = pd.factorize(pd.Series(labels))  # the number 7 beside the text "7"
    return np.where(codes < 0, -1, merged[codes]), unique.tolist()


def is_missing(column: pd.Series) -> Mask:
    """Mark the values that are missing or are empty text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.zeros(len(column), bool)
    missing = np.asarray(pd.isna(column.array))
    if types.is_numeric_dtype(column.dtype):
        return missing
    return missing | (column == "").fillna(False).to_numpy(bool)


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column holds real numbers or booleans, whatever its dtype."""
    if column.dtype == object:
        return types.infer_dtype(column) in NUMERIC_CONTENTS
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def as_numbers(column: pd.Series, role: str) -> Floats:
    """Convert a column to floats, with NaN for missing, and refuse any text."""
    if not holds_numbers(column):
        column = column.astype(object)
        for value in column.dropna().unique():
            if not isinstance(value, Real | Decimal | np.bool_):
                raise InputError(
                    'The {} "{}" must hold numbers, but holds "{}". Convert the column to numbers, '
                    "with NaN for missing.",
                    public(role),
                    column.name,
                    str(value),
                )
    plain = column.dtype == np.float64
    return column.to_numpy() if plain else column.to_numpy(dtype=float, na_value=np.nan)


def natural_order(labels: Sequence[str]) -> list[int]:
    """Give the positions that sort labels as people do, with school 9 before school 10."""
    digits = re.compile(r"[0-9]+")
    keys = {x: (digits.sub(lambda run: run[0].zfill(20), x), x) for x in set(labels)}
    return sorted(range(len(labels)), key=[keys[label] for label in labels].__getitem__)
