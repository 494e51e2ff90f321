"""Turn covariates of any type into numbers that the models can use."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from manyarms.estimation.arrays import Floats, Ints, Mask
from manyarms.estimation.data.columns import as_numbers, encode_labels, holds_numbers, lookalikes
from manyarms.estimation.data.limits import check_limit, check_memory
from manyarms.estimation.errors import InputError

MOST_INDICATORS = 30  # a category with more values is modelled by shrunken effects instead
ID_NAME = re.compile(r"(^|[\W_])(id|key|nbr|no)$|(?-i:[a-z]I[dD])$", re.IGNORECASE)


@dataclass(frozen=True)
class Covariates:
    dense: Floats  # (n, p) centred and scaled; missing values at 0, with an indicator
    continuous: Mask  # (p,) columns with more than two values
    categories: tuple[Ints, ...]  # (n,) codes of each many-valued category

    @property
    def empty(self) -> bool:
        return not self.dense.shape[1] and not self.categories

    def take(self, rows: Ints) -> "Covariates":
        categories = tuple(codes[rows] for codes in self.categories)
        return Covariates(self.dense.take(rows, axis=0), self.continuous, categories)


def encode_covariates(frame: pd.DataFrame, level: Ints | None) -> tuple[Covariates, list[str]]:
    """Encode every column of `frame`, and say what was changed or set aside."""
    columns: list[Floats | Mask] = []
    categories: list[Ints] = []
    notes: list[str] = []
    leader = _level_leaders(np.zeros(len(frame), int) if level is None else level)
    for name, column in frame.items():
        parts = list(_encode(column, notes))
        varying = [part for part in parts if _varies(part, leader)]
        if not varying:
            reason = "does not vary"
            if level is not None and column.nunique(dropna=False) > 1:
                reason = "is constant within levels, so it cannot be told from the treatment"
            notes.append(f'Covariate "{name}" was set aside: it {reason}.')
        elif level is not None and any(
            part.min() != part.max() and not _varies(part, leader) for part in parts
        ):
            notes.append(
                f'Some values of covariate "{name}" cover whole levels. They cannot be told from '
                "the treatment and are not adjusted for."
            )
        for part in varying:
            (categories if part.dtype.kind == "i" else columns).append(part)
    check_limit("covariate columns after encoding", len(columns), "The model")
    check_memory(8.0 * len(frame) * (2 * len(columns) + 25), "The model")
    dense, continuous = _standardise(columns, len(frame))
    return Covariates(dense, continuous, tuple(categories)), notes


def _level_leaders(level: Ints) -> Ints:
    """For each row, one fixed row of the same level."""
    leader = np.empty(level.max() + 1, int)
    leader[level] = np.arange(len(level))
    return leader[level]


def _varies(values: np.ndarray, leader: Ints) -> bool:
    head = slice(1000)  # almost always enough to see that it does
    return bool((values[head] != values[leader[head]]).any() or (values != values[leader]).any())


def _encode(column: pd.Series, notes: list[str]) -> Iterator[np.ndarray]:
    """Floats, boolean indicators, or integer codes for a many-valued category."""
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        column = (column - column.min()) / pd.Timedelta(days=1)
    elif column.dtype == object and types.infer_dtype(column) in ("date", "datetime"):
        yield from _encode(pd.to_datetime(column), notes)
        return
    elif _is_record_id(column):
        raise InputError(
            f'Covariate "{column.name}" differs in every row, like a record id. '
            "Remove it from the covariates."
        )
    if holds_numbers(column):
        yield from _encode_numbers(as_numbers(column, "covariate"), str(column.name), notes)
    else:
        yield from _encode_category(column, notes)


def _encode_numbers(values: Floats, name: str, notes: list[str]) -> Iterator[np.ndarray]:
    missing = np.isnan(values)
    if not missing.any():
        yield values
    elif not missing.all():
        notes.append(
            f'Covariate "{name}" is missing in {missing.sum():,} rows. They are kept, and the '
            "model allows them their own mean."
        )
        yield np.where(missing, values[~missing].mean(), values)
        yield missing


def _encode_category(column: pd.Series, notes: list[str]) -> Iterator[np.ndarray]:
    codes, labels = encode_labels(column)
    if missing := int((codes < 0).sum()):
        notes.append(
            f'Covariate "{column.name}" is missing in {missing:,} rows. They are kept, as a '
            "category of their own."
        )
        codes = np.where(codes < 0, len(labels), codes)
    if alike := lookalikes(labels):
        notes.append(
            f'Covariate "{column.name}" has {len(alike):,} sets of labels that differ only in '
            "case or spacing. They are kept apart."
        )
    counts = np.bincount(codes)
    if len(counts) > MOST_INDICATORS:
        yield codes
    else:
        yield from (codes == code for code in range(len(counts)) if code != counts.argmax())


def _is_record_id(column: pd.Series) -> bool:
    """Distinct text; or distinct whole numbers that count the rows or are named like an id."""
    head = column.iloc[:1000]
    if len(column) < 20 or not head.is_unique or head.isna().any():
        return False
    if holds_numbers(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if not np.isfinite(values[:1000]).all() or (values[:1000] % 1).any():
            return False
        if np.ptp(values) >= 1.5 * len(values) and not ID_NAME.search(str(column.name)):
            return False
    return bool(column.is_unique)


def _standardise(columns: list[Floats | Mask], rows: int) -> tuple[Floats, Mask]:
    """Centre, so that folds share one offset, and scale without blowing up rare indicators."""
    dense = np.empty((len(columns), rows))
    continuous = np.zeros(len(columns), bool)
    for j, values in enumerate(columns):
        row = dense[j]
        row[:] = values
        low, high = row.min(), row.max()
        continuous[j] = ((row != low) & (row != high)).any()
        row -= row.mean()
        spread = np.sqrt(row @ row / rows)
        row /= spread if continuous[j] else max(spread, (high - low) / 4)
    return np.ascontiguousarray(dense.T), continuous
