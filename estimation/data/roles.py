"""Warn of a column whose values do not suit the role that it was given."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from manyarms.estimation.data.columns import as_numbers, encode_labels
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.suspects import suspected_codes
from manyarms.estimation.data.tables import (
    Figures,
    Table,
    blocks,
    counts,
    has_more_values,
    rows_with,
    tally,
)
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.numerics.arrays import Ints, Mask
from manyarms.estimation.options import Options

SHARE_NAME = re.compile(r"%|\b(pct|perc|percent(age)?|prozent|rate|share|proportion|per \d+)\b")
COUNT_NAME = re.compile(r"\b(n|count|cnt|freq(uency)?|num(ber|erator)?|anzahl)\b")
ROOM_NAME = re.compile(r"class|room|klasse|ward|section|team|group")
PLACE_NAME = re.compile(r"\b(school|schule|hospital|site|clinic|campus|facility)( (id|code|no))?$")
TIME_NAME = re.compile(r"year|month|week|day|date|quarter|wave|period|season|time|term|cohort")
SHORT_LABEL = re.compile(r"([^\W\d]+[ _-]?)?(\d\d?\d?[ -]?[A-Za-z]?|[A-Za-z])")
MOST_STRAYS = 0.02  # of the rows; with more, an outcome was never meant to be 0 or 1
FEW_VALUES, MOST_VALUES = 20, 200  # of an outcome that a table is often, or ever, collapsed on
FEWEST_CELLS = 8  # rows, to show that a table is collapsed
MOST_CELLS = 500_000  # about as many are held for that: all the rows of some kinds of people
MOST_REUSED = 1000  # labels; more are not numbers that each school starts afresh
SHARED = 1e-3  # the p-value under which a label's luck clearly reaches across the levels


def role_cautions(table: Table, options: Options, by: list[str]) -> Iterator[Caution]:
    if options.trials or options.exposure:
        yield from _share_as_count(options)
    elif not options.duration:
        yield from _nearly_binary(table, options.outcome)
    if options.sample_weight and not (options.trials or options.exposure):
        yield from _counts_as_weights(table, options, by)
    yield from _reused_labels(table, options, by)


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])|[_.]", " ", name).lower()


def _share_as_count(options: Options) -> Iterator[Caution]:
    name, size = options.outcome, options.trials or options.exposure
    if SHARE_NAME.search(_words(name)) and not COUNT_NAME.search(_words(name)):
        text = (
            f'The outcome "{name}" is named like a percentage or a rate, but is used as a count of '
            f'events in "{size}". If it is not one, work out the count in a query.'
        )
        yield Caution("share as count", text, name)


def _nearly_binary(table: Table, name: str) -> Iterator[Caution]:
    def kinds(block: pd.DataFrame) -> dict[str, Mask]:
        values = as_numbers(block[name], "outcome")
        return {"zeros": values == 0, "ones": values == 1, "known": ~np.isnan(values)}

    zeros, ones, known = counts(table, [name], kinds).values()
    strays = known - zeros - ones
    if not 0 < strays <= MOST_STRAYS * (zeros + ones) or min(zeros, ones) <= strays:
        return
    found = tally(table, [name])
    times = found.sums["rows"].groupby(as_numbers(found.cells[name], "outcome")).sum()
    # A count of rare events has about this many twos. A fifth as many is too few for one.
    is_count = 2 in times.index and strays > ones**2 / (2 * zeros) / 5
    if not is_count and not list(suspected_codes(times.index.to_numpy(), times.to_numpy())):
        text = (
            f'The outcome "{name}" is 0 or 1 in all but {counted(strays, "rows")}, so it is '
            "fitted as a quantity and not as a probability. Correct those, or list their values "
            "in missing_values (in Python, make them NaN)."
        )
        yield Caution("nearly binary", text, name, publishable=False)


def _counts_as_weights(table: Table, options: Options, by: list[str]) -> Iterator[Caution]:
    name, outcome = str(options.sample_weight), options.outcome

    def signs(block: pd.DataFrame) -> dict[str, Mask]:
        weight = as_numbers(block[name], "sample weight")
        return {"fractions": weight % 1 > 0, "several": weight > 1}

    fractions, several = counts(table, [name], signs).values()
    if fractions or not several or len(table) < FEWEST_CELLS:
        return
    kinds = [x for x in (*options.columns, *by) if x not in (name, outcome)]
    first = next(blocks(table, kinds))
    if has_more_values(table, outcome, MOST_VALUES) or any(holds_lists(first[x]) for x in kinds):
        return
    is_named = COUNT_NAME.search(_words(name)) and not has_more_values(table, outcome, FEW_VALUES)
    if is_named or _is_collapsed(table, kinds, outcome):
        text = (
            f'The sample weight "{name}" looks like counts of people in a collapsed table. A '
            "weight adds no people, so the intervals are then far too wide. Give a row for each "
            "person or, for a 0/1 outcome, the events as outcome and the people as trials."
        )
        yield Caution("counts as weights", text, name)


def _is_collapsed(table: Table, kinds: list[str], outcome: str) -> bool:
    """A collapsed table has each outcome of each kind of person once, or equally often."""
    if (one_in := len(table) // MOST_CELLS + 1) > 1:
        table = table[rows_with(table, kinds, lambda x: _digests(x[kinds]) % one_in == 0)]
    if not len(table):
        return False
    found = tally(table, [*kinds, outcome])
    times = found.sums["rows"][found.cells[outcome].notna()]
    seen = len(times) / len(tally(found.cells, kinds))
    return times.max() == times.median() and seen >= max(found.cells[outcome].nunique() / 2, 4 / 3)


def _digests(rows: pd.DataFrame) -> Ints:
    """The same in every block, where a missing value may have made whole numbers floats."""
    alike = rows.astype(dict.fromkeys(rows.select_dtypes(["number", "bool"]), float))
    return pd.util.hash_pandas_object(alike, index=False).to_numpy()


def _reused_labels(table: Table, options: Options, by: list[str]) -> Iterator[Caution]:
    """Class 1 of one school is not class 1 of another."""
    levels = options.treatment_columns if options.chosen_kind == "levels" else []
    places = sorted(name for name in options.covariates if PLACE_NAME.search(_words(name)))
    pairs = []
    if len(options.cluster_columns) == 1:
        outers = [*levels[:1], *places] if len(levels) < 2 else places
        pairs += [("cluster", options.cluster_columns[0], outer) for outer in outers]
    if len(levels) == 1 and ROOM_NAME.search(_words(levels[0])):
        pairs += [("treatment", levels[0], outer) for outer in places]
    for role, inner, outer in pairs:
        if inner in (outer, options.period, *by) or TIME_NAME.search(_words(inner)):
            continue
        if _is_reused(table, inner, outer, options):
            compound = ' with kind = "levels"' * (role == "treatment")
            text = (
                f'Each value of "{inner}" is taken as one {role}, though most occur in several of '
                f'"{outer}". If those reuse the same numbers, give {role} = ["{outer}", "{inner}"]'
                f"{compound}."
            )
            yield Caution("reused labels", text, inner)
            return


def _is_reused(table: Table, inner: str, outer: str, options: Options) -> bool:
    """Short labels that recur in most of `outer`, and take no luck from one to another."""
    if has_more_values(table, inner, MOST_REUSED):
        return False
    sizes = list(filter(None, [options.trials or options.exposure]))

    def rates(block: pd.DataFrame) -> Figures:
        rate = as_numbers(block[options.outcome], "outcome")
        for size in (as_numbers(block[name], "column") for name in sizes):
            rate = rate / np.where(size > 0, size, np.nan)
        return {"total": np.nan_to_num(rate), "known": ~np.isnan(rate)}

    found = tally(table, [inner, outer], [options.outcome, *sizes], rates)
    code, labels = encode_labels(found.cells[inner])
    if not all(map(SHORT_LABEL.fullmatch, labels)):
        return False
    rows = found.sums.assign(inner=code, outer=encode_labels(found.cells[outer])[0])
    rows = rows[(rows["inner"] >= 0) & (rows["outer"] >= 0) & (rows["known"] > 0)]
    sums = rows.groupby(["outer", "inner"]).sum()
    cells = sums["total"] / sums["known"]
    reach, outers = cells.groupby("inner").transform("size"), rows["outer"].nunique()
    if sums["known"].sum() < 2 * len(cells) or not reach.median() >= max(outers / 2, 2):
        return False
    cells -= cells.groupby("outer").transform("mean")
    shared = cells.groupby("inner").transform("mean")
    df = rows["inner"].nunique() - 1, len(cells) - rows["inner"].nunique() - outers + 1
    if min(df) < 1 or not (rest := ((cells - shared) ** 2).sum()):
        return False
    return bool(fdtrc(*df, (shared**2).sum() / df[0] / (rest / df[1])) > SHARED)
