"""Warn of columns that are probably not what they were taken for. No estimate depends on this."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import Caution
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums, thinned

ID_NAME = re.compile(r"(^|[\W_])(id|key|nbr|no)$|(?-i:[a-z]I[dD])$", re.IGNORECASE)
CODE_NAME = re.compile(
    r"(code|(^|[\W_])(zip|icd\d*|drg|npi|urn|fips|diag(nosis)?([\W_]?\d+)?))$"
    r"|^(sch(ool)?|pupil|student|teacher|patient|hosp(ital)?|site|ward|district|region|county)"
    r"[\W_]?(id|num(ber)?)?$",
    re.IGNORECASE,
)
NINES = re.compile(r"9*9[6-9](\.9+)?|9|8{2,}|7{2,}")
ROWS_TO_LOOK_AT = 100_000  # plenty to see what a column is
FEWEST_CODED, FEWEST_PILED = 3, 5  # rows with a value of a code's form, or with any other
WIDE_GAP = 3  # times the steps between the nearest ordinary values
DISORDER = 0.2  # share of the outcome's variance between values that neighbours must show too
CHI_SQUARE_MEDIAN = 0.455  # on one degree of freedom


def missing_codes(values: Floats, role: str, name: str) -> Iterator[Caution]:
    values = values[thinned(len(values), ROWS_TO_LOOK_AT)]
    values = values[~np.isnan(values)]
    if not len(values) or np.isin(values, [values.min(), values.max()]).sum() < FEWEST_CODED:
        return
    for codes in suspected_codes(*np.unique(values, return_counts=True)):
        text = (
            f'{role} "{name}" holds {" and ".join(map(as_text, codes))} in '
            f"{np.isin(values, codes).mean():.1%} of the rows, far from its other values, like a "
            "code for missing. It is used as a number. If it means missing, list it in "
            "missing_values (in Python, make it NaN)."
        )
        yield Caution("missing code", text, f"{name} {codes}")


def suspected_codes(distinct: Floats, counts: Ints) -> Iterator[Floats]:
    """At each end of the sorted values, up to three that repeat and stand far from the others."""
    for ordered, times in ((distinct, counts), (distinct[::-1], counts[::-1])):
        for ends in range(1, min(4, len(ordered) - 1)):
            if _stand_apart(ordered[:ends], times[:ends], ordered[ends:]):
                yield ordered[:ends]
                break


def _stand_apart(suspects: Floats, times: Ints, rest: Floats) -> bool:
    gap = abs(rest[0] - suspects[-1])
    if (suspects == 0).any() or gap < WIDE_GAP * np.abs(np.diff(rest[:10])).mean():
        return False
    nines = all(NINES.fullmatch(as_text(abs(value))) for value in suspects)
    if nines or (suspects.max() < 0 <= rest.min()):
        return bool(times.max() >= FEWEST_CODED)
    return bool(times.min() >= FEWEST_PILED and gap > np.ptp(rest) / 2)


def code_like(values: Floats, name: str, outcome: Floats) -> Iterator[Caution]:
    """Whole numbers that name things: by the column's name, their form, or the outcome."""
    if (values[:100] % 1 > 0).any():
        return
    some = thinned(len(values), ROWS_TO_LOOK_AT)
    known = ~np.isnan(values[some])
    values, outcome = values[some][known], outcome[some][known]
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
    text = (
        f'Covariate "{name}" {sign}. It is used as a quantity. If its values name things, list '
        "it in categorical (in Python, convert it to text)."
    )
    yield Caution("code as quantity", text, name)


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
    typical = np.median(steps) / CHI_SQUARE_MEDIAN
    clear = chdtrc(len(steps) / 4, typical * len(steps) / 4 / noise) < 1e-5 if noise > 0 else False
    return bool(clear and (typical - noise) / (2 * weight.mean()) > DISORDER * spread / len(code))


def numbers_as_text(codes: Ints, labels: Sequence[str], name: str) -> Iterator[Caution]:
    """Measurements that a few words turned into labels."""
    if len(labels) < 10:
        return
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    words = np.isnan(numbers)
    if words.sum() <= 3 and np.mean(numbers[~words] % 1 > 0) > (0.25 if not words.any() else -1):
        rows = int(words[codes[codes >= 0]].sum())
        cause = f"{rows:,} rows hold something else" if rows else "they are stored as text"
        text = (
            f'Covariate "{name}" holds numbers, but {cause}, so each value is taken as a category. '
            "If it is a quantity, convert it to numbers, with NaN for missing."
        )
        yield Caution("quantity as text", text, name)
