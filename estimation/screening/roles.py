"""Find columns whose values do not suit the role that they were given."""

import re
from collections.abc import Iterator, Mapping
from types import SimpleNamespace

from scipy.special import fdtrc

from manyarms.estimation.data.clusters import ROOM_NAME
from manyarms.estimation.errors import Caution, counted, quoted
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Range, Records

SHARE_NAME = re.compile(r"%|\b(pct|perc|percent(age)?|prozent|rate|share|proportion|per \d+)\b")
COUNT_NAME = re.compile(r"\b(n|count|cnt|freq(uency)?|num(ber|erator)?|anzahl)\b")
PLACE_NAME = re.compile(
    r"\b(school|schule|hospital|site|clinic|cent(re|er)|campus|facility)( (id|code|no))?$"
)
TIME_NAME = re.compile(r"year|month|week|day|date|quarter|wave|period|season|time|term|cohort")
CLEAR = 1e-3  # the p-value under which luck is taken to be there


def unsuited_roles(
    records: Records, analysis: Analysis, ranges: Mapping[str, Range]
) -> Iterator[Caution]:
    """Run the rules on the outcome, the weights, the clusters and the levels' codes."""
    if analysis.size_column:
        yield from _share_as_count(analysis)
    elif analysis.sample_weight:
        yield from _counts_as_weights(records, analysis, ranges[analysis.sample_weight])
    yield from _reused_labels(records, analysis)
    yield from _shared_codes(records, analysis)


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])|[_.]", " ", name).lower()


def _share_as_count(analysis: Analysis) -> Iterator[Caution]:
    name, size = analysis.outcome, analysis.size_column
    if SHARE_NAME.search(_words(name)) and not COUNT_NAME.search(_words(name)):
        text = (
            f'The outcome "{name}" is named like a percentage or a rate, but is used as a count of '
            f'events in "{size}". If it is not one, work out the count in a query.'
        )
        yield Caution("share_as_count", text, name)


def _counts_as_weights(records: Records, analysis: Analysis, weights: Range) -> Iterator[Caution]:
    name, outcome = str(analysis.sample_weight), analysis.outcome
    kinds = [x for x in (*analysis.columns, *analysis.by) if x not in (name, outcome)]
    if (
        weights.is_whole
        and not weights.lies_within(0, 1)
        and records.database.rows(
            "checks/counts_as_weights",
            records=records.table,
            kinds=records.each(kinds),
            outcome=records[outcome],
            is_named=bool(COUNT_NAME.search(_words(name))),
        )
    ):
        text = (
            f'The sample weight "{name}" looks like counts of people in a collapsed table. A '
            "weight adds no people, so the intervals are then far too wide. Give a row for each "
            "person or, for a 0/1 outcome, the events as outcome and the people as trials."
        )
        yield Caution("counts_as_weights", text, name)


def _reused_labels(records: Records, analysis: Analysis) -> Iterator[Caution]:
    """Find labels that each place reuses, as where every school has its own class 1."""
    levels = analysis.level_columns
    places = sorted(name for name in analysis.covariates if PLACE_NAME.search(_words(name)))
    pairs = []
    if len(analysis.cluster_columns) == 1:
        outers = [*levels[:1], *places] if len(levels) < 2 else places
        pairs += [("cluster", analysis.cluster_columns[0], outer) for outer in outers]
    if len(levels) == 1 and ROOM_NAME.search(_words(levels[0])):
        pairs += [("treatment", levels[0], outer) for outer in places]
    for role, inner, outer in pairs:
        is_shared = TIME_NAME.search(_words(inner)) or PLACE_NAME.search(_words(inner))
        if is_shared or inner in (outer, analysis.period, *analysis.by):
            continue
        found = records.database.rows(
            "checks/reused_labels",
            records=records.table,
            reason=records.reason(analysis, analysis.by),
            inner=records[inner],
            outer=records[outer],
            outcome=records[analysis.outcome],
            size=records.get(analysis.size_column),
        )
        if any(_has_luck_in_each(each) for each in found):
            compound = ' with kind = "levels"' if role == "treatment" else ""
            text = (
                f'Each value of "{inner}" is taken as one {role}, though most occur in several of '
                f'"{outer}". If those reuse the same numbers, give {role} = ["{outer}", "{inner}"]'
                f"{compound}."
            )
            yield Caution("reused_labels", text, inner)
            return


def _has_luck_in_each(found: SimpleNamespace) -> bool:
    """Say whether a label has luck of its own in each place, and none that reaches across them."""
    is_shared = fdtrc(found.between_df, found.within_df, found.ratio) < CLEAR
    return not is_shared and fdtrc(found.within_df, found.rows_df, found.own_ratio or 0) < CLEAR


def _shared_codes(records: Records, analysis: Analysis) -> Iterator[Caution]:
    """Find codes that several parents use, as where two districts each have a school 010."""
    level = analysis.treatment_columns
    for owner in analysis.owner_columns:
        found = records.database.rows(
            "checks/shared_codes",
            records=records.table,
            reason=records.reason(analysis, analysis.by),
            level=records.each(level),
            period=records.get(analysis.period),
            owner=records[owner],
            size=records.get(analysis.size_column),
        )
        if found:
            columns = ", ".join(f'"{name}"' for name in (owner, *level))
            text = (
                f'{counted(len(found), "levels have")} rows under more than one "{owner}". If '
                f"those are different levels with one code, give treatment = [{columns}] with kind "
                '= "levels".'
            )
            example = f'"{found[0].level}" is under {quoted(found[0].owners)}'
            yield Caution("shared_codes", text, owner, example=example)
