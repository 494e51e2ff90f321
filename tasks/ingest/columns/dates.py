"""Read a column of dates in the one format that fits all of it."""

import re

import pandas as pd

DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ](\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4}|\d\d[A-Za-z]{3}\d{4})"
    r"([T ]\d\d?:\d\d.*)?"
)
DAYS = [
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y"),
]
TIMES = ["", "-%H:%M", "-%H:%M:%S", "-%I:%M-%p", "-%I:%M:%S-%p"]


def look_like_dates(values: pd.Series) -> bool:
    """Most must have the shape of a date and be one, as a time written 18.00.00 is not."""
    shaped = values[[bool(DATE.fullmatch(value)) for value in values]]
    return len(shaped) > len(values) / 2 and readings(shaped)[0].count() > len(values) / 2


def readings(values: pd.Series) -> list[pd.Series]:
    """The different readings that fit the most values, with NaT for the values left over.

    More than one means that day and month cannot be told apart.
    """
    iso = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    found = [iso.where(values.str.match(r"\d{4}-\d\d-\d\d"))]
    if found[0].notna().all():
        return found
    plain = values.str.replace(r"[-/., ]+", "-", regex=True)
    for day in DAYS:
        dates = pd.Series(pd.NaT, values.index, "datetime64[us]")
        for time in TIMES if plain.str.contains(":").any() else TIMES[:1]:
            dates = dates.fillna(pd.to_datetime(plain, format=day + time, errors="coerce"))
        found.append(dates.where(dates.dt.year > 1000))
    most = max(dates.count() for dates in found)
    best = [dates for dates in found if dates.count() == most]
    return [best[0], *(dates for dates in best if (dates != best[0])[dates.notna()].any())]
