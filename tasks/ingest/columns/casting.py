"""Decide what a column holds, from its role in the study and from all its parts."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.arrays import Floats
from manyarms.tasks.ingest.columns.cells import TEXT, Cells
from manyarms.tasks.ingest.columns.dates import look_like_dates, readings
from manyarms.tasks.ingest.readers.numbers import as_mask, matches

Caster = Callable[[Sequence[Cells]], pa.ChunkedArray]

TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
PADDED_CODE = r"^0\d+$"
LETTERED_CODE = r"^([A-Za-z]{1,3}[-_]?\d[\w.]*|\d+[A-Za-z]\d*)$"  # V57, E11.9, 12B
SUSPECT_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)
AS_CATEGORY = " If the column holds codes, list it under categorical."


def as_labels(column: Sequence[Cells]) -> pa.ChunkedArray:
    return stacked([cells.labels() for cells in column])


def as_quantity(column: Sequence[Cells]) -> pa.ChunkedArray:
    """Numbers, with yes and true as 1."""
    return _from_floats([_truth_or_numbers(cells) for cells in column])


def as_found(column: Sequence[Cells]) -> pa.ChunkedArray:
    """Dates, numbers or labels, whichever the values are. A near miss is refused."""
    if any(_holds_dates(cells) for cells in column):
        return stacked([_dates(cells) for cells in column])
    if any(cells.name in cells.part.labelled or _is_time(cells) for cells in column):
        return as_labels(column)
    if all(_spelt_truth(cells, ("true", "false")) is not None for cells in column):
        return as_quantity(column)
    if _holds_labels(column):
        return as_labels(column)
    return _from_floats([_numbers(cells, AS_CATEGORY) for cells in column])


def stacked(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)


def _from_floats(parts: Sequence[Floats]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(values, from_pandas=True) for values in parts])


def _numbers(cells: Cells, remedy: str = "") -> Floats:
    values = cells.numbers(remedy)
    for code in SUSPECT_CODES:
        if (coded := values == code).any() and len(rest := values[~coded & ~np.isnan(values)]):
            low, high = rest.min(), rest.max()
            if high > low and not low - (high - low) <= code <= high + (high - low):
                cells.note(
                    f"{coded.sum():,} rows hold {code}, far from all the others. Add it to "
                    "missing_values if it means missing."
                )
    return values


def _spelt_truth(cells: Cells, words: Sequence[str]) -> Floats | None:
    if not cells.is_text:
        return None
    for text in (cells.present[:100], cells.present):
        position = pc.index_in(pc.utf8_lower(text), pa.array(words, TEXT))
        if position.null_count > text.null_count:
            return None
    return np.array(pa.array([TRUTH[word] for word in words]).take(position))


def _truth_or_numbers(cells: Cells) -> Floats:
    truth = _spelt_truth(cells, list(TRUTH))
    if truth is not None:
        return truth
    if _is_time(cells):
        raise cells.refuse(as_mask(cells.raw.is_valid()), "is a date or time, not a number.")
    if cells.name in cells.part.labelled and cells.name in cells.part.numbers:
        cells.note("its codes were used as numbers, not its value labels.")
    return _numbers(cells, " A query can recode words as 0 and 1." * bool(cells.stray.mean() > 0.5))


def _is_time(cells: Cells) -> bool:
    kind = cells.raw.type
    return pa.types.is_temporal(kind) or pa.types.is_nested(kind) or pa.types.is_binary(kind)


def _holds_labels(column: Sequence[Cells]) -> bool:
    """False for a column of numbers with some stray text in it, so that the text is refused."""
    if not any(cells.is_text for cells in column):
        return False
    texts = [cells.present for cells in column if cells.is_text]
    stray = stacked([cells.present.filter(cells.stray) for cells in column if cells.is_text])
    if any(matches(text.filter(pc.starts_with(text, "0")), PADDED_CODE).any() for text in texts):
        column[0].note("it has leading zeros, so it was read as codes, not quantities.")
        return True
    if not len(stray):
        return False
    numbers = np.concatenate([cells.parsed.values for cells in column])
    numbers = numbers[~np.isnan(numbers)]
    distinct, words = len(pd.unique(numbers)), stray.to_pandas().value_counts()
    if len(numbers) < len(stray) and distinct < max(20, 5 * len(words)):
        return True
    lettered = len(words) >= 3 and matches(stray, LETTERED_CODE).mean() > 0.9
    graded = distinct <= 20 and not (numbers % 1).any() and words.min() >= 5  # K, 1, 2, 3
    if (lettered or graded) and column[0].part.typed_by_hand:
        column[0].note("it mixes numbers and text, so it was read as categories.")
    return bool(lettered or graded)


def _holds_dates(cells: Cells) -> bool:
    if cells.is_text:
        return look_like_dates(cells.present.drop_null()[:1000].to_pandas())
    return pa.types.is_date(cells.raw.type) or pa.types.is_timestamp(cells.raw.type)


def _dates(cells: Cells) -> pa.ChunkedArray:
    if pa.types.is_temporal(cells.raw.type):
        return cells.raw.cast(pa.timestamp("us"), safe=False)
    values = cells.present.unique().drop_null()
    found = readings(values.to_pandas())
    position = pc.index_in(cells.present, values)
    dates = [pa.array(each, pa.timestamp("us")).take(position) for each in found]
    if (stray := as_mask(pc.and_(dates[0].is_null(), cells.present.is_valid()))).any():
        raise cells.refuse(
            stray, "is not a date like the others. Correct it, or add it to missing_values."
        )
    if len(dates) > 1:
        raise cells.refuse(
            as_mask(pc.not_equal(dates[0], dates[1])),
            f"could have the day or the month first. Save dates as 2024-12-31.{AS_CATEGORY}",
        )
    return dates[0]
