"""Put periods in order, and say how far apart they are."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, natural_order
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.numerics.arrays import Floats, Ints

DATES = ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S.%f", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"]
MONTHS = ["%b %Y", "%B %Y", "%b-%y", "%b-%Y", "%m/%Y", "%d%b%Y", "%d %b %Y", "%b", "%B"]
YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
SHORT_YEAR = re.compile(r"((?i:[acfs]y) ?|)(\d\d?)(?:[-_/\u2013](\d\d))?")
SEASONS = {"winter": "1", "spring": "2", "summer": "3", "autumn": "4", "fall": "4"}
WIDEST_GAP = 5  # steps; numbers with wider gaps are codes, such as 202312 and 202401


@dataclass(frozen=True)
class Periods:
    labels: list[str]  # in order
    code: Ints  # (n,)
    time: Floats  # (T,) in steps, with gaps where a period is skipped
    warnings: list[Caution]


def encode_periods(column: pd.Series) -> Periods:
    code, labels = encode_labels(column)
    check_limit("periods", len(labels), f'"{column.name}"')
    if all(label.endswith(" 00:00:00") for label in labels):
        labels = [label.removesuffix(" 00:00:00") for label in labels]
    place, warnings = _places(labels, column), []
    if place is None:
        place = np.argsort(natural_order([_year_first(label) for label in labels])).astype(float)
        if len({re.sub(r"\d+", "", label) for label in labels}) > 1:
            shown = ", ".join(labels[j] for j in np.argsort(place)[:8])
            text = (
                f'The periods of "{column.name}" were put in this order: {shown}. If that is '
                "wrong, name them by numbers or dates."
            )
            warnings.append(Caution("order of periods", text, str(column.name)))
    order = np.argsort(place, kind="stable")
    steps = np.diff(place[order])
    if len(steps) and not steps.min():
        raise InputError(f'"{column.name}" spells one period in two ways. Make them one.')
    steps = np.round(steps / steps.min(initial=np.inf))
    time = np.append(0, np.cumsum(steps if steps.max(initial=0) <= WIDEST_GAP else steps > 0))
    return Periods(
        [labels[j] for j in order], np.argsort(order)[code], time.astype(float), warnings
    )


def _places(labels: list[str], column: pd.Series) -> Floats | None:
    """Where each label lies on a line, if they are numbers, dates or ordered categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.codes.unique().astype(float)
    if (years := _short_years(labels)) is not None:
        return years
    if not np.isnan(numbers := pd.to_numeric(pd.Series(labels), errors="coerce")).any():
        return numbers.to_numpy(float)
    readings = [pd.to_datetime(labels, format=form, errors="coerce") for form in DATES + MONTHS]
    days = [each.to_julian_date().to_numpy() for each in readings if each.notna().all()]
    if len({tuple(np.argsort(each)) for each in days}) > 1:
        raise InputError(
            f'The periods of "{column.name}" could have the day or the month first. Write them '
            "as 2024-12-31."
        )
    if days:
        return days[0]
    # School years, such as 2020_2021, may skip one.
    if all(re.fullmatch(r"\d{4}[-_/](\d\d){1,2}", label) for label in labels):
        years = np.array([float(label[:4]) for label in labels])
        return years if len(set(years)) == len(labels) else None
    return None


def _short_years(labels: list[str]) -> Floats | None:
    """Years of two digits, such as 98-99, FY99 or 00, which may pass the turn of the century."""
    found = [match for label in labels if (match := SHORT_YEAR.fullmatch(label))]
    years = np.array([int(match[2]) for match in found])
    if len(set(years)) < len(labels) or len({match[1] for match in found}) > 1:
        return None
    spans = all(match[3] and int(match[3]) == (int(match[2]) + 1) % 100 for match in found)
    if not (spans or found[0][1] or (years.max() == 99 and years.min() == 0)):
        return None
    return years + 100.0 * (years < 50) if np.diff(np.sort(years)).max(initial=0) > 50 else None


def _year_first(label: str) -> str:
    """So that Q4 2023 comes before Q1 2024, and spring before autumn."""
    year = YEAR.search(label)
    rest = re.sub("|".join(SEASONS), lambda word: SEASONS[word[0]], label.lower())
    return f"{year[0]} {rest.replace(year[0], '', 1)}" if year else rest
