"""Read a period's label as the span of time that it names.

A label such as 2011-12 or 03/04/2023 can be read in several ways. Each form lists its readings in
a fixed order, so that a column can take the same one for all of its labels.
"""

import re
from datetime import date
from typing import NamedTuple
from unicodedata import normalize

# Footnote marks: signs, and then what is one only if the label also occurs without it.
MARKS = r"^[*†‡]+|\s*[*†‡§¶#^⁰¹²³⁴-⁹ᵃᵇᶜᵈᵉ⁽⁾]+\s*$"
FOOTNOTE = r"\s*[(\[](?:(?:[Nn]ote ?)?\d\d?|[a-z])[)\]]$"
WAYS = 3  # the most that any form can be read in
YEARS = range(1800, 2100)  # other numbers of four digits are codes
PIVOT = 50  # a year of two digits is of the last century from here on
LONGEST_WINDOW = 10  # years, where the last has two digits
SPLIT = 6  # months. A year such as 2023/24 is taken to start in July, which only sets its order.
ANY_YEAR = 2000  # for a label that has none

MONTH_NAMES = [
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mars marzo maart marco mrz mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
# Each name, whole or cut short, and the months before it.
MONTHS = {
    name[:end]: month
    for month, names in enumerate(MONTH_NAMES)
    for name in names.split()
    for end in (3, 4, len(name))
}
SEASONS = {"winter": -1, "spring": 2, "summer": 5, "autumn": 8, "fall": 8}  # first months
# The months in a numbered part of a year. T is for terms, or else for trimestres.
PARTS = {
    **dict.fromkeys(("q", "qtr", "quarter", "quartal", "kwartaal"), (3,)),
    **dict.fromkeys(("t", "term", "trim", "trimester", "trimestre"), (4, 3)),
    **dict.fromkeys(("h", "half", "halbjahr", "s", "sem", "semester", "semestre"), (6,)),
    **dict.fromkeys(("m", "month"), (1,)),
}
WEEKS = ("w", "wk", "week", "kw")
ORDINALS = {"first": "1", "second": "2", "third": "3", "fourth": "4"}

STATUS = re.compile(r"\b(provisional|preliminary|revised|final|interim|estimated?)\b")
YEAR = r"(?:y ?)?(?P<first>\d{4}|\d\d)(?: ?(?:[-/]|to) ?(?P<last>\d{4}|\d\d))?"
PART = r"(?:(?P<before>\d\d?)\.? ?)?(?P<word>[a-z]+)\.?(?:[ -]?(?P<after>\d\d?))??"
GAP = r"[-/. ]*"
TIME = r"(?:[t ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[\d.]+))?z?)?"
DAYS = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?){GAP}(?P<month>[a-z]+){GAP}(?P<year>\d{{4}}|\d\d)",
    rf"(?P<month>[a-z]+){GAP}(?P<day>\d\d?)[-/ ](?P<year>\d{{4}})",
]
BETWEEN = re.compile(r" ?[-/] ?| (?:to|through|thru|until|bis|au|a) ")
ENDING = re.compile(r"(?:(\d+) ?)?(months?|years?|ye) (?:(?:to|end|ending|ended) )?(.+)")


class Span(NamedTuple):
    """A stretch of time, from its first day to the day after its last, as ordinal days."""

    start: float  # days
    end: float  # the first moment after it


Readings = tuple[Span | None, ...]  # one for each way; empty if the label names no time


def readings(label: str) -> Readings:
    """Give each span of time that a label could mean, the likeliest first."""
    text = _plain(label)
    return _single(text) or _ending(text) or _range(text)


def status(label: str) -> list[str]:
    """Find words such as "provisional", which tell apart two sets of figures for one span."""
    return STATUS.findall(label.lower())


def whole_month(day: Span) -> Span | None:
    """Give the month that a day is the first of, since that is how spreadsheets save a month."""
    first = date.fromordinal(int(day.start))
    is_first = first.day == 1 and day == (first.toordinal(), first.toordinal() + 1)
    return _months(12 * first.year + first.month - 1, 1) if is_first else None


def _plain(label: str) -> str:
    text = normalize("NFKD", re.sub(FOOTNOTE, "", re.sub(MARKS, "", label))).lower()
    text = re.sub("[\u0300-\u036f'\u2019]", "", STATUS.sub("", text))
    text = re.sub("[_\u2010-\u2015\u2212]", "-", text)
    text = re.sub("|".join(ORDINALS), lambda word: ORDINALS[word[0]], text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er|e|o)\b", "", text)
    text = re.sub(
        r"(fiscal|financial|school|academic|calendar) year|(?<![a-z])f?[acfs]y", "y", text
    )
    text = re.sub(r"(?<=\d) ?y$|(?<=[a-z]{4}) (term|semester)\b(?! \d\b)", "", text)
    return " ".join(re.sub(r"[,()]|\b(of|de)\b", " ", text).split())


def _ways(*spans: Span | None) -> Readings:
    return (*spans, *spans[-1:] * WAYS)[:WAYS] if any(spans) else ()


def _single(text: str) -> Readings:
    if text in MONTHS:  # a year's months may be listed from its middle
        month = 12 * ANY_YEAR + MONTHS[text]
        return _ways(_months(month, 1), _months(month + 12 * (MONTHS[text] < SPLIT), 1))
    return _day(text) or _numbers(text) or _part_of_year(text)


def _day(text: str) -> Readings:
    for form in DAYS:
        if found := re.fullmatch(form + TIME, text):
            year, month, day = found["year"], found["month"], found["day"]
            hour, minute, second = (float(found[x] or 0) for x in ("hour", "minute", "second"))
            time = (hour + minute / 60 + second / 3600) / 24
            swapped = [_date(year, day, month, time)] if form == DAYS[2] else []
            return _ways(_date(year, month, day, time), *swapped)
    return ()


def _date(year: str, month: str, day: str, time: float = 0) -> Span | None:
    try:
        number = int(month) if month.isdecimal() else MONTHS[month] + 1
        start = date(_year(year), number, int(day)).toordinal() + time
    except (KeyError, ValueError):
        return None
    return Span(start, start + 1) if _year(year) in YEARS else None


def _numbers(text: str) -> Readings:
    """Read a label of digits as a year, as several years, or as a year and a month."""
    if found := re.fullmatch(r"(\d{4})[-/.](\d)", text):
        return _ways(*(_nth(_whole(found[1]), int(found[2]), size) for size in (6, 3, 1)))
    if found := re.fullmatch(r"(\d{4})[-/. ]?(\d\d)", text):
        return _ways(_years(found[1], found[2]), _nth(_whole(found[1]), int(found[2]), 1))
    if found := re.fullmatch(r"(\d\d?)[-/. ](\d{4})", text):
        return _ways(_nth(_whole(found[2]), int(found[1]), 1))
    if found := re.fullmatch(r"(\d\d?)[-/](\d\d)", text):
        one, other = found.groups()
        months = _nth(_whole(other), int(one), 1), _nth(_whole(one), int(other), 1)
        return _ways(_years(one, other), *months)
    if len(text) > 2 and (found := re.fullmatch(YEAR, text)):
        return _ways(_years(found["first"], found["last"]))
    return ()


def _part_of_year(text: str) -> Readings:
    for form in (YEAR + GAP + PART, PART + GAP + YEAR):
        if not (found := re.fullmatch(form, text)):
            continue
        first, word, number = found["first"], found["word"], found["before"] or found["after"]
        if found["last"] and (_year(found["last"]) - _year(first)) % 100 != 1:
            continue
        start = _whole(first) + (SPLIT if found["last"] else 0)
        if number and word in PARTS:
            return _ways(*(_nth(start, int(number), size) for size in PARTS[word]))
        if number and word in WEEKS:
            return _week(start, int(number))
        if not number and word in SEASONS:
            month = SEASONS[word]  # a winter may be named by the year of its start or of its end
            within = _months(start + (month - start) % 12, 3)
            return _ways(within) if found["last"] else _ways(_months(start + month, 3), within)
        if not number and word in MONTHS and not found["last"]:
            day = [_date(str(ANY_YEAR), word, first)] if len(first) == 2 else []
            return _ways(_months(start + MONTHS[word], 1), *day)
    return ()


def _week(first_month: int, number: int) -> Readings:
    """Read a week's number as ISO 8601 does, or else as one of 53 equal parts of the year."""
    if not (year := _months(first_month, 12)) or not 1 <= number <= 53:
        return ()
    monday = year.start + 3 - (year.start + 2) % 7 + 7 * (number - 1)
    length = (year.end - year.start) / 53
    iso = Span(monday, monday + 7) if monday + 3 < year.end else None
    return _ways(iso, Span(year.start + length * (number - 1), year.start + length * number))


def _ending(text: str) -> Readings:
    """Read a label such as "12 months to March 2023"."""
    if not (found := ENDING.fullmatch(text)):
        return ()
    months, spans = int(found[1] or 1) * (1 if found[2].startswith("m") else 12), []
    for last in _single(found[3]):
        after = date.fromordinal(int(last.end)) if last else None
        spans.append(_months(12 * after.year + after.month - 1 - months, months) if after else None)
    return _ways(*spans)


def _range(text: str) -> Readings:
    """Read a label from one time to another. Either may lack the year, as in "Nov-Jan 2023"."""
    for cut in BETWEEN.finditer(text):
        first, last = text[: cut.start()], text[cut.end() :]
        before, after = re.search(r"\d\d+", first), re.search(r"\d\d+$", last)
        if after and not before:
            first = f"{first} {after[0]}"
        elif before and not re.search(r"\d\d", last):
            last = f"{before[0]} {last}"
        pairs = zip(_single(first), _single(last), strict=False)
        if found := _ways(*(_joined(*pair, wraps=not before) for pair in pairs)):
            return found
    return ()


def _joined(first: Span | None, last: Span | None, wraps: bool) -> Span | None:
    if not first or not last:
        return None
    start = first.start - 365 * (wraps and first.start > last.start)
    return Span(start, last.end) if start <= last.start else None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < PIVOT else 1900)


def _whole(year: str) -> int:
    """Give the first month of a year, where months are counted from the year 0."""
    return 12 * _year(year)


def _years(first: str, last: str | None) -> Span | None:
    """Read a year or two years: 2019-20 is one year that starts in 2019, and 2019-21 is three."""
    if last is None:
        return _months(_whole(first), 12)
    more = _year(last) - _year(first) if len(last) > 2 else (int(last) - int(first)) % 100
    if more == 1:
        return _months(_whole(first) + SPLIT, 12)
    is_window = more > 1 and (len(last) > 2 or more < LONGEST_WINDOW)
    return _months(_whole(first), 12 * (more + 1)) if is_window else None


def _nth(first_month: int, number: int, size: int) -> Span | None:
    return _months(first_month + size * (number - 1), size) if 0 < number * size <= 12 else None


def _months(first: int, count: int) -> Span | None:
    ends = [divmod(month, 12) for month in (first, first + count)]
    if any(year not in YEARS for year, _ in ends):
        return None
    return Span(*(date(year, month + 1, 1).toordinal() for year, month in ends))
