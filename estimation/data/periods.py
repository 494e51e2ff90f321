"""Put periods in order, and say how far apart they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, natural_order
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.data.spans import Span, readings, status, whole_month
from manyarms.estimation.errors import ROUTINE, Caution, InputError, listed
from manyarms.estimation.numerics.arrays import Floats, Ints

YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
NUMERIC_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
# What is written for a label that is not known, in lower case and with or without its spaces.
MISSING_WORD = (
    r"unk(nown)?|missing|blank|\(blank\)|null|nan|n/a|n\.a\.?|#n/a|<na>|[-.?]+|no ?data|"
    r"un(specified|assigned|recorded)|"
    r"not[ _]?(known|recorded|reported|stated|available|applicable)|"
    r"unbekannt|k\.a\.?|keine ?angabe|inconnue?|desconocid[oa]|sconosciuto|onbekend"
)
NO_TIME = re.compile(rf"-\d+|[09\W]+|.*(9999|8888|0000|0001).*|{MISSING_WORD}")
WIDEST_GAP = 5  # steps; numbers or days with wider gaps are codes, or the dates of waves
EQUAL = 1.2  # lengths within this ratio count as one, as those of the months do
MOST_SPELLINGS = 1000  # more are too many periods, however they are merged
FAR = 40 * 365  # days from every other period, at which a date is a stand-in, such as 1900-01-01


@dataclass(frozen=True)
class Periods:
    """The periods in order, with each row's code, each period's time, and how far they overlap."""

    labels: list[str]  # in order
    code: Ints  # (n,)
    time: Floats  # (T,) in steps, with gaps where a period is skipped
    overlap: Floats  # (T, T) the time that two share, over the geometric mean of their lengths
    warnings: list[Caution]


def respellings(labels: list[str], name: str) -> tuple[dict[str, str | None], list[Caution]]:
    """Map each label that respells a period to that period, and a code for no period to None."""
    if len(labels) > MOST_SPELLINGS:
        return {}, []
    unknown = sorted(x for x in labels if not readings(x) and NO_TIME.fullmatch(x.lower()))
    known = [label for label in labels if label not in unknown]
    if not (spans := _spans(known, name)[0]):
        return {}, []
    spellings = defaultdict(list)
    for label, span in zip(known, spans, strict=True):
        spellings[span, *status(label)].append(label)
    forms = Counter(map(_form, known))
    changes: dict[str, str | None] = {}
    for same in spellings.values():
        kept = min(same, key=lambda label: (-forms[_form(label)], len(label), label))
        changes |= {label: kept for label in same if label != kept}
    notes = []
    if changes:
        pairs = listed([f'"{old}" as "{new}"' for old, new in sorted(changes.items())], 3)
        text = f'"{name}" spells one period in two ways, so they were made one: {pairs}.'
        notes.append(Caution(ROUTINE, text, name))
    if unknown:
        codes = listed([f'"{label}"' for label in unknown])
        text = (
            f'"{name}" holds {codes} among its periods, like a code for missing, so those rows are '
            "set aside."
        )
        notes.append(Caution(ROUTINE, text, name))
    return changes | dict.fromkeys(unknown), notes


def encode_periods(column: pd.Series) -> Periods:
    """Read the periods' labels as times, and put them in order."""
    name, (code, labels) = str(column.name), encode_labels(column)
    check_limit("periods", len(labels), f'"{name}"')
    if all(label.endswith(" 00:00:00") for label in labels):
        labels = [label.removesuffix(" 00:00:00") for label in labels]
    spans: list[Span] = []
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        place, in_doubt = column.cat.codes.unique().astype(float), False
    else:
        spans, in_doubt = _spans(labels, name)
        place, in_doubt = (np.mean(spans, axis=1), in_doubt) if spans else _places(labels)
    if len(set(spans or place)) < len(labels):
        raise InputError('"{}" spells one period in two ways. Make them one.', name)
    order = np.lexsort([[span.start for span in spans] or place, place])
    labels, spans = [labels[j] for j in order], [spans[j] for j in order] if spans else []
    warnings, overlap = list(_stand_ins(labels, spans, name)), _overlap(spans, len(labels))
    if np.count_nonzero(overlap) > len(labels):
        text = (
            f'The periods of "{name}" overlap, so they are taken to share that part of their luck.'
        )
        warnings.append(Caution(ROUTINE, text, name))
    if in_doubt:
        text = (
            f'The periods of "{name}" seem to be in this order: {", ".join(labels[:8])}. If that '
            "is wrong, name them by numbers or dates."
        )
        warnings.append(Caution("period_order", text, name))
    are_long = any(span.end - span.start > 1 for span in spans)
    time = _time(place[order], are_long)
    return Periods(labels, np.argsort(order)[code], time, overlap, warnings)


def _overlap(spans: list[Span], count: int) -> Floats:
    """Give the correlation of the periods' means, if people come evenly and independently."""
    if not spans:
        return np.eye(count)
    start, end = np.array(spans, float).T
    shared = np.minimum.outer(end, end) - np.maximum.outer(start, start)
    shared[shared <= 1] = 0  # one day may end a period and start the next
    return np.maximum(shared / np.sqrt(np.outer(end - start, end - start)), np.eye(count))


def _time(place: Floats, has_true_gaps: bool) -> Floats:
    steps = np.diff(place)
    if not steps.any():
        return np.arange(len(place), dtype=float)
    unit = np.median(steps[(steps > 0) & (steps < EQUAL * steps[steps > 0].min())])
    steps = np.maximum(np.round(steps / unit), 1)
    return np.append(
        0.0, np.cumsum(steps if has_true_gaps or steps.max() <= WIDEST_GAP else steps > 0)
    )


def _spans(labels: list[str], name: str) -> tuple[list[Span], bool]:
    """Give each label's span of time, if all have one, and say whether their order is in doubt.

    Of the ways to read them, that is taken whose periods are of one length and leave least out.
    """
    if {"99", "00"} <= set(labels):  # only then are two bare digits surely a year
        labels = [f"FY{label}" for label in labels]
    ways = [_widened(way) for way in zip(*map(readings, labels), strict=False) if all(way)]
    if not ways:
        return [], False
    best = max(ways, key=_regularity)
    rivals = [way for way in ways if _order(way) != _order(best)]
    if rivals and any(map(NUMERIC_DATE.match, labels)):
        raise InputError(
            'The periods of "{}" could have the day or the month first. Write them as 2024-12-31.',
            name,
        )
    even, covered = _regularity(best)
    close = any(way is ways[0] or _regularity(way) > (even, covered / 2) for way in rivals)
    return best, close and covered < 1


def _widened(spans: tuple[Span, ...]) -> list[Span]:
    """Let each day stand for its month, if every day is the first of its month."""
    months = [whole_month(span) if span.end - span.start == 1 else span for span in spans]
    return list(filter(None, months) if all(months) else spans)


def _regularity(spans: list[Span]) -> tuple[bool, float]:
    """Say whether the spans are of one length, and give the share of their time that they cover."""
    lengths = [span.end - span.start for span in set(spans)]
    whole = max(span.end for span in spans) - min(span.start for span in spans)
    return max(lengths) < EQUAL * min(lengths), min(round(sum(lengths) / whole, 2), 1)


def _order(spans: list[Span]) -> list[int]:
    return sorted(range(len(spans)), key=spans.__getitem__)


def _stand_ins(labels: list[str], spans: list[Span], name: str) -> Iterator[Caution]:
    """Find a date such as 1900-01-01, which stands in for one that is not known."""
    for end, rest in ((0, spans[1:]), (-1, spans[:-1])) if len(spans) > 2 else ():
        gap = min(abs(spans[end].start - span.start) for span in rest)
        if gap > max(FAR, 3 * (rest[-1].end - rest[0].start)):
            text = (
                f'Period {labels[end]} of "{name}" is far from all the others, like a code for '
                f"missing. If it is one, give missing_values = {{ {name} = [...] }}."
            )
            yield Caution("missing_codes", text, name)


def _places(labels: list[str]) -> tuple[Floats, bool]:
    """Place labels that name no times on a line, and say whether their order is in doubt."""
    if not np.isnan(numbers := pd.to_numeric(pd.Series(labels), errors="coerce")).any():
        return numbers.to_numpy(float), False
    keys = [f"{year[0] if (year := YEAR.search(x)) else ''} {x.lower()}" for x in labels]
    in_doubt = len({re.sub(r"\d+", "", label) for label in labels}) > 1
    # Which of two numbers is the year? And a label that is no time, among times, may be a slip.
    in_doubt |= any(len(re.findall(r"\d+", x)) > 1 and not YEAR.search(x) for x in labels)
    in_doubt |= any(map(readings, labels))
    return np.argsort(natural_order(keys)).astype(float), in_doubt


def _form(label: str) -> str:
    return re.sub(r"\d", "0", re.sub(r"[^\W\d]", "a", label))
