"""Turn covariates of any type into numbers that the models can use."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from manyarms.estimation.data.columns import as_numbers, encode_labels, holds_numbers
from manyarms.estimation.data.limits import check_limit, check_memory
from manyarms.estimation.data.lists import holds_lists, indicator_matrix
from manyarms.estimation.errors import Caution, InputError, counted
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, Rows, row_blocks

MOST_INDICATORS = 30  # a category with more values is absorbed, which is as exact and quicker
TALLEST_STEP = 4  # of a scaled indicator, or a rare one would outweigh the rest in ridge penalties
ID_NAME = re.compile(r"(^|[\W_])(id|key|nbr|no)$|(?-i:[a-z]I[dD])$", re.IGNORECASE)
FEWEST_IDS = 20  # rows; fewer may all differ by chance
DENSEST_IDS = 1.5  # whole numbers that span less than this many for each row just count the rows


@dataclass(frozen=True)
class Covariates:
    """The covariates as standardised columns, and codes for each category with many values."""

    dense: Floats  # (n, p) centred and scaled; missing values at 0, with an indicator
    continuous: Mask  # (p,) columns with more than two values
    categories: tuple[Ints, ...]  # (n,) codes of each many-valued category
    names: tuple[str, ...]  # the covariate behind each dense column, then each category

    @classmethod
    def none(cls, rows: int) -> "Covariates":
        """Make an empty set of covariates for so many rows."""
        return cls(np.empty((rows, 0)), np.empty(0, bool), (), ())

    @property
    def empty(self) -> bool:
        """Whether there are no covariates at all."""
        return not self.names

    def without(self, name: str) -> "Covariates":
        """Leave out every column and category that comes from one covariate."""
        kept, p = np.array(self.names) != name, self.dense.shape[1]
        categories = tuple(
            codes for codes, keep in zip(self.categories, kept[p:], strict=True) if keep
        )
        names = tuple(each for each in self.names if each != name)
        return Covariates(self.dense[:, kept[:p]], self.continuous[kept[:p]], categories, names)

    def take(self, rows: Rows) -> "Covariates":
        """Take some rows."""
        categories = tuple(codes[rows] for codes in self.categories)
        return Covariates(self.dense[rows], self.continuous, categories, self.names)


@dataclass(frozen=True)
class Grouping:
    """A division of the rows into groups, each of which the model gives its own mean."""

    name: str
    code: Ints  # (n,)
    cause: str  # why a level that shares no group with the others cannot be compared


@dataclass(frozen=True)
class _Encoded:
    parts: list[np.ndarray]  # floats, boolean indicators, or the codes of a large category
    notes: list[Caution] = field(default_factory=list)
    grouping: Grouping | None = None


def encode_covariates(
    frame: pd.DataFrame, level: Ints | None, labels: Collection[str], model_rows: int | None = None
) -> tuple[Covariates, list[Grouping], list[Caution]]:
    """Encode every column of `frame`, and say what was changed or set aside.

    The columns in `labels` are categories, even if they hold numbers. The centres and
    scales are those of the first `model_rows`.
    """
    columns: list[tuple[str, np.ndarray]] = []
    categories: list[tuple[str, np.ndarray]] = []
    groupings, notes = [], []
    leader = _level_leaders(np.zeros(len(frame), int) if level is None else level)
    for name, column in frame.items():
        encoded = _encode(column, name in labels, model_rows)
        varying = [part for part in encoded.parts if _varies(part, leader)]
        if not varying and holds_lists(column):
            continue
        if not varying:
            text = f'Covariate "{name}" was set aside: it {_why_unused(column)}.'
            notes.append(Caution("covariate set aside", text, str(name)))
            continue
        notes += encoded.notes
        groupings += [encoded.grouping] if encoded.grouping else []
        for part in varying:
            (categories if part.dtype.kind == "i" else columns).append((str(name), part))
    check_limit("covariate columns after encoding", len(columns), "The model")
    check_memory(8.0 * len(frame) * (2 * len(columns) + 25), "The model")
    dense, continuous = _standardise([part for _, part in columns], len(frame), model_rows)
    names = tuple(name for name, _ in (*columns, *categories))
    codes = tuple(part for _, part in categories)
    return Covariates(dense, continuous, codes, names), groupings, notes


def with_columns(
    covariates: Covariates, columns: Mapping[str, np.ndarray], model_rows: int | None = None
) -> Covariates:
    """Add columns that get no curves. Integers are the codes of a category."""
    coded = {name: codes for name, codes in columns.items() if codes.dtype.kind == "i"}
    plain = [(name, values) for name, values in columns.items() if name not in coded]
    wider = with_dense_columns(covariates, plain, model_rows)
    continuous = np.append(covariates.continuous, np.zeros(len(plain), bool))
    categories = (*covariates.categories, *coded.values())
    return Covariates(wider.dense, continuous, categories, (*wider.names, *coded))


def with_dense_columns(
    covariates: Covariates,
    columns: Sequence[tuple[str, Floats | Mask]],
    model_rows: int | None = None,
) -> Covariates:
    """Add numbers or indicators, each under the name of the covariate that it comes from."""
    p, names = covariates.dense.shape[1], covariates.names
    dense, continuous = _standardise([x for _, x in columns], len(covariates.dense), model_rows)
    return Covariates(
        np.hstack([covariates.dense, dense]),
        np.append(covariates.continuous, continuous),
        covariates.categories,
        (*names[:p], *(name for name, _ in columns), *names[p:]),
    )


def _why_unused(column: pd.Series) -> str:
    if column.isna().all():
        return "is missing in every row"
    if column.nunique(dropna=False) == 1:
        return "does not vary"
    return (
        "is constant within levels, so it cannot be told from the treatment. Whatever difference "
        "it makes is counted in the levels' effects"
    )


def _level_leaders(level: Ints) -> Ints:
    """Give, for each row, one fixed row of the same level."""
    leader = np.empty(level.max() + 1, int)
    leader[level] = np.arange(len(level))
    return leader[level]


def _varies(values: np.ndarray, leader: Ints) -> bool:
    head = slice(1000)  # almost always enough to see that it does
    return bool((values[head] != values[leader[head]]).any() or (values != values[leader]).any())


def _encode(column: pd.Series, is_label: bool, model_rows: int | None) -> _Encoded:
    name = str(column.name)
    if holds_lists(column):  # nuisance/diagnoses.py adds the columns that need a model
        return _Encoded([np.log1p(indicator_matrix(column).sum(axis=1), dtype=float)])
    if is_label:
        return _encode_category(column, model_rows)
    if column.dtype == object and types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column)
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        days = (column - column.min()) / pd.Timedelta(days=1)
        return _encode_numbers(as_numbers(days, "covariate"), name, model_rows)
    if _is_record_id(column):
        raise InputError(
            'Covariate "{}" differs in every row, like a record id. Remove it from the covariates.',
            name,
        )
    if not holds_numbers(column):
        return _encode_category(column, model_rows)
    return _encode_numbers(as_numbers(column, "covariate"), name, model_rows)


def _encode_numbers(values: Floats, name: str, model_rows: int | None) -> _Encoded:
    missing = np.isnan(values)
    if missing[:model_rows].all() or not missing.any():
        return _Encoded([] if missing.any() else [values])
    text = (
        f'Covariate "{name}" is missing in {counted(missing.sum(), "rows")}. They are kept, with '
        "a mean of their own and the value that their treatment and other covariates suggest."
    )
    cause = f'"{name}" is missing for whole levels only, so its absence absorbs them'
    parts = [np.where(missing, np.nanmean(values[:model_rows]), values), missing]
    notes = [Caution("missing covariate", text, name)]
    return _Encoded(parts, notes, Grouping(name, missing.astype(int), cause))


def _encode_category(column: pd.Series, model_rows: int | None) -> _Encoded:
    name, (codes, labels) = str(column.name), encode_labels(column)
    notes = []
    if missing := int((codes < 0).sum()):
        where = f'Covariate "{name}" is missing in {counted(missing, "rows")}'
        text = f"{where}. They are kept, as a category of their own."
        notes.append(Caution("missing covariate", text, name))
        codes = np.where(codes < 0, len(labels), codes)
    counts, parts = np.bincount(codes[:model_rows]), [codes]
    if len(counts) <= MOST_INDICATORS:
        parts = [codes == code for code in range(len(counts)) if code != counts.argmax()]
    cause = f'absorbed by "{name}": no value of it is shared with the levels that are compared'
    return _Encoded(parts, notes, Grouping(name, codes, cause))


def _is_record_id(column: pd.Series) -> bool:
    """Say whether a column looks like the records' identifier.

    That is distinct text, or distinct whole numbers that count the rows or are named like an id.
    """
    head = column.iloc[:1000]
    if len(column) < FEWEST_IDS or not head.is_unique or head.isna().any():
        return False
    if holds_numbers(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if not np.isfinite(values[:1000]).all() or (values[:1000] % 1).any():
            return False
        if np.ptp(values) >= DENSEST_IDS * len(values) and not ID_NAME.search(str(column.name)):
            return False
    return bool(column.is_unique)


def _standardise(
    columns: list[Floats | Mask], rows: int, model_rows: int | None = None
) -> tuple[Floats, Mask]:
    """Centre, so that folds share one offset, and scale without blowing up rare indicators."""
    centre, unit = np.zeros(len(columns)), np.ones(len(columns))
    continuous = np.zeros(len(columns), bool)
    for j, values in enumerate(each[:model_rows] for each in columns):
        low, high, centre[j] = float(values.min()), float(values.max()), values.mean()
        continuous[j] = any(((its != low) & (its != high)).any() for its in (values[:99], values))
        gaps = (values[block] - centre[j] for block in row_blocks(len(values), 1, 50_000))
        spread = np.sqrt(sum(gap @ gap for gap in gaps) / len(values))
        unit[j] = spread if continuous[j] else max(spread, (high - low) / TALLEST_STEP) or 1
    dense = np.empty((rows, len(columns)))
    for block in row_blocks(rows, len(columns), 100_000) if columns else ():
        part = np.array([values[block] for values in columns], float)
        dense[block] = ((part - centre[:, None]) / unit[:, None]).T
    return dense, continuous
