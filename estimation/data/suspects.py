"""Warn of columns that are probably not what they were taken for."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from manyarms.estimation.arrays import Floats, group_sums
from manyarms.estimation.data.columns import as_text

ID_NAME = re.compile(r"(^|[\W_])(id|key|nbr|no)$|(?-i:[a-z]I[dD])$", re.IGNORECASE)
CODE_NAME = re.compile(
    r"(code|(^|[\W_])(zip|icd\d*|drg|npi|urn|fips|diag(nosis)?([\W_]?\d+)?))$"
    r"|^(sch(ool)?|pupil|student|teacher|patient|hosp(ital)?|site|ward|district|region|county)"
    r"[\W_]?(id|num(ber)?)?$",
    re.IGNORECASE,
)
NINES = re.compile(r"9*9[6-9](\.9+)?|9|8{2,}|7{2,}")
ROWS_TO_LOOK_AT = 100_000


def missing_codes(values: Floats, what: str) -> Iterator[str]:
    """Up to three values at either end that repeat, and stand far from all the others."""
    values = values[:: len(values) // ROWS_TO_LOOK_AT + 1]
    values = values[~np.isnan(values)]
    if not len(values) or np.count_nonzero((values == values.min()) | (values == values.max())) < 3:
        return
    distinct, counts = np.unique(values, return_counts=True)
    for ordered, times in ((distinct, counts), (distinct[::-1], counts[::-1])):
        for ends in range(1, min(4, len(ordered) - 1)):
            if _stand_apart(ordered, times, ends):
                codes = " and ".join(as_text(value) for value in ordered[:ends])
                yield (
                    f"{what} holds {codes} in {times[:ends].sum() / len(values):.1%} of the rows, "
                    "far from its other values, like a code for missing. It is used as a number. "
                    "If it means missing, list it in missing_values (in Python, make it NaN)."
                )
                break


def _stand_apart(ordered: Floats, times: np.ndarray, ends: int) -> bool:
    suspects, rest = ordered[:ends], ordered[ends:]
    gap = abs(rest[0] - suspects[-1])
    if (suspects == 0).any() or gap < 3 * np.abs(np.diff(rest[:10])).mean():
        return False
    nines = all(NINES.fullmatch(as_text(abs(value))) for value in suspects)
    if nines or (suspects.max() < 0 <= rest.min()):
        return bool(times[:ends].max() >= 3)
    return bool(times[:ends].min() >= 5 and gap > np.ptp(rest) / 2)


def code_like(values: Floats, name: str, outcome: Floats) -> Iterator[str]:
    """Whole numbers that name things: by the column's name, their form, or the outcome."""
    if (values[:100] % 1 > 0).any():
        return
    step = len(values) // ROWS_TO_LOOK_AT + 1
    known = ~np.isnan(values[::step])
    values, outcome = values[::step][known], outcome[::step][known]
    if not len(values) or (values % 1).any():
        return
    distinct, code = np.unique(values, return_inverse=True)
    if len(distinct) < 3:
        return
    if ID_NAME.search(name) or CODE_NAME.search(name):
        sign = "is named like an id or a code"
    elif _serial(distinct) and len(distinct) < len(values) / 3:
        sign = "looks like an id or a code: it repeats long whole numbers of one length"
    elif _jumps(code, outcome):
        sign = "looks like an id or a code: the outcome jumps about from one value to the next"
    else:
        return
    yield (
        f'Covariate "{name}" {sign}. It is used as a quantity. If its values name things, list '
        "it in categorical (in Python, convert it to text)."
    )


def _serial(distinct: Floats) -> bool:
    digits = np.log10(np.maximum(distinct[[0, -1]], 1)).astype(int)
    return bool(
        digits[0] == digits[1] >= 4 and len(distinct) >= 10 and np.mean(distinct % 5 > 0) > 0.5
    )


def _jumps(code: np.ndarray, outcome: Floats) -> bool:
    """Whether the values' mean outcomes differ, and neighbours' nearly as much as any two."""
    size = np.bincount(code)
    if not 8 <= len(size) <= len(code) / 5:
        return False
    means = group_sums(code, outcome) / size
    noise = ((outcome - means[code]) ** 2).sum() / (len(code) - len(size))
    weight = 1 / (1 / size[1:] + 1 / size[:-1])
    steps = weight * np.diff(means) ** 2
    if not 0.15 < steps @ (np.diff(means) > 0) / (steps.sum() or 1) < 0.85:
        return False  # a steep trend
    spread = size @ (means - outcome.mean()) ** 2 - (len(size) - 1) * noise
    # The median step, so that a real threshold or a wild outcome is not taken for disorder.
    typical = np.median(steps) / 0.455
    clear = chdtrc(len(steps) / 4, typical * len(steps) / 4 / noise) < 1e-5 if noise > 0 else False
    return bool(clear and (typical - noise) / (2 * weight.mean()) > 0.2 * spread / len(code))


def numbers_as_text(labels: Sequence[str], counts: np.ndarray, name: str) -> Iterator[str]:
    """Measurements that a few words turned into labels."""
    if len(labels) < 10:
        return
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    words = np.isnan(numbers)
    if words.sum() <= 3 and np.mean(numbers[~words] % 1 > 0) > (0.25 if not words.any() else -1):
        rows = int(counts[: len(labels)][words].sum())
        cause = f"{rows:,} rows hold something else" if rows else "they are stored as text"
        yield (
            f'Covariate "{name}" holds numbers, but {cause}, so each value is taken as a category. '
            "If it is a quantity, convert it to numbers, with NaN for missing."
        )
