"""Put the tables beside the main one into words, for the summary and for the report."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from manyarms.estimation.errors import counted, listed
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.verdicts import FLAGGED, flag_in_words
from manyarms.tasks.findings.wording import Wording, figure, sentence_case

MOST_LINES = 200  # of a table in the report; its file has them all
MOST_NAMED = 3  # pairs or doses in the summary


@dataclass(frozen=True)
class Section:
    """One table as the report shows it."""

    name: str  # of its file
    title: str
    caption: str
    headings: tuple[str, ...]
    lines: list[tuple[str, ...]]
    omitted: int  # lines that only the file has


def usual_cells(line: Any, words: Wording, places: int) -> tuple[str, str, str, str]:
    """Write a line's size, best guess, own interval and verdict."""
    low, high = (words.number(x, places) for x in (line.ci_low, line.ci_high))
    return (
        "" if math.isnan(line.n) else f"{line.n:,.0f}",
        words.number(line.effect, places),
        f"{low} to {high}" if low else "",
        flag_in_words(line.flag, words),
    )


def about_side_tables(findings: Findings) -> list[str]:
    """Sum up any amendment, and each table that has something to say."""
    tables, words, study, sentences = findings.tables, findings.words, findings.study, []
    if amendment := findings.amendment:
        revised = amendment.revisions
        changed = int((revised["flag"] != revised["flag_earlier"]).sum())
        sentences.append(
            f"This amends run {amendment.run}: {counted(len(revised), 'ratings are')} revised, new "
            f"or gone, {changed:,} with another flag. All others are as they were published."
        )
    for name, what in [
        ("composite", f"Over every {words.name(str(study.composite))}"),
        ("parents", f"By {words.name(str(study.parent))}"),
        ("subgroups", "By subgroup"),
    ]:
        if len(table := _latest(tables[name], findings)):
            above, below = (int((table["flag"] == side).sum()) for side in FLAGGED)
            sentences.append(
                f"{what}, of {counted(len(table), 'figures')} {above:,} are flagged "
                f"{words.side(True)} and {below:,} {words.side(False)}."
            )
    if len(pairs := tables["interactions"]):
        named = [f"{words.name(x.first)} with {words.name(x.second)}" for x in pairs.itertuples()]
        named = list(dict.fromkeys(named))
        sentences.append(
            f"These act together, beyond what each does alone: {listed(named, MOST_NAMED)}."
        )
    if len(curves := tables["dose_response"]):
        named = [words.name(name) for name in curves["treatment"].unique()]
        sentences.append(
            f"A straight line does not fit the doses of {listed(named, MOST_NAMED)}. "
            "`dose_response` has the effect at each."
        )
    return sentences


def sections(findings: Findings, places: int) -> Iterator[Section]:
    """Write each table that has rows, with its flagged lines first."""
    words, study, tables = findings.words, findings.study, findings.tables
    usual = sentence_case(words.rows), "Best guess", "Own record, 95% interval", "Verdict"

    def section(
        name: str,
        table: pd.DataFrame,
        title: str,
        caption: str,
        headings: tuple[str, ...],
        cells: Callable[[Any], tuple[str, ...]],
    ) -> Iterator[Section]:
        if table.empty:
            return
        keys = [x for x in table.columns[: len(study.by) + 1] if x in (*study.by, "period")]
        if "flag" in table and name != "revisions":
            table = table.sort_values("flag", key=lambda x: ~x.isin(FLAGGED), kind="stable")
        shown = table.head(MOST_LINES)
        if "treatment" in shown:
            shown = shown.assign(treatment=findings.named(shown))
        own = shown.drop(columns=keys).itertuples(index=False)
        lines = [(*key, *cells(x)) for key, x in zip(shown[keys].to_numpy(), own, strict=True)]
        titles = tuple(sentence_case(words.name(key)) for key in keys)
        yield Section(name, title, caption, titles + headings, lines, len(table) - len(shown))

    def number(effect: float) -> str:
        return words.number(effect, places)

    def with_interval(effect: float, low: float, high: float) -> str:
        return f"{number(effect)} ({number(low)} to {number(high)})" if number(effect) else ""

    def rating(flag: str, own: float, effect: float) -> str:
        figures = f" (own record {number(own)}, best guess {number(effect)})" if number(own) else ""
        return flag_in_words(flag, words) + figures

    if amendment := findings.amendment:
        yield from section(
            "revisions",
            amendment.revisions,
            f"Revised since run {amendment.run}",
            f"The reason: {amendment.reason}",
            ("Name", "Before", "Now"),
            lambda x: (
                x.treatment,
                rating(x.flag_earlier, x.unshrunk_earlier, x.effect_earlier),
                rating(x.flag, x.unshrunk, x.effect),
            ),
        )
    yield from section(
        "interactions",
        tables["interactions"],
        "Pairs that act together",
        "Each figure is what the two do together, beyond the sum of what each does alone. The "
        "p-value allows for all the pairs that were searched.",
        ("Pair", sentence_case(words.rows), "Effect (95% interval)", "p"),
        lambda x: (
            f"{words.name(x.first)} and {words.name(x.second)}",
            f"{x.n:,.0f}",
            with_interval(x.effect, x.ci_low, x.ci_high),
            f"{x.p_value:.2g}",
        ),
    )
    yield from section(
        "dose_response",
        tables["dose_response"],
        "Doses that a line does not fit",
        "Each figure is the effect of that dose, beside none or the lowest.",
        ("Name", "Dose", "Effect (95% interval)"),
        lambda x: (x.treatment, figure(x.dose), with_interval(x.effect, x.ci_low, x.ci_high)),
    )
    yield from section(
        "composite",
        _latest(tables["composite"], findings),
        f"Over every {words.name(str(study.composite))}",
        f"One figure for each {words.one}. Its interval knows that the same people are in several "
        "groups.",
        ("Name", "Records", *usual[1:]),
        lambda x: (x.treatment, *usual_cells(x, words, places)),
    )
    yield from section(
        "parents",
        _latest(tables["parents"], findings),
        f"By {words.name(str(study.parent))}",
        f"Each figure is the mean of its {words.many}' effects, by their {words.rows}.",
        ("Name", *usual),
        lambda x: (x.parent, *usual_cells(x, words, places)),
    )
    yield from section(
        "subgroups",
        _latest(tables["subgroups"], findings),
        "By subgroup",
        f"Each kind of {words.rows} is measured from the same kind at the baseline. The gap is "
        "from "
        f"the {words.one}'s other {words.rows}, and includes any gap that all {words.many} share.",
        ("Name", "Who", *usual, "Gap (95% interval)"),
        lambda x: (
            x.treatment,
            f"{words.name(x.column)}: {x.value}",
            *usual_cells(x, words, places),
            with_interval(x.gap, x.gap_low, x.gap_high),
        ),
    )
    yield from section(
        "estimates",
        _band_counts(findings),
        "Bands",
        f"The last column is how many {words.many} of each band are expected to truly belong in "
        "it.",
        ("Band", sentence_case(words.many), "Truly in it"),
        lambda x: (x.band, f"{x.levels:,}", f"{x.truly:,.0f}"),
    )
    yield from section(
        "fairness",
        _by_covariate(_latest(tables["fairness"], findings), study.by),
        f"Do the ratings follow whom the {words.many} serve?",
        f"The {words.many} are put in quarters by their mean of each covariate, from the lowest to "
        f"the highest. A correlation need not be bias, since good {words.many} may draw some "
        f"{words.rows} more than others.",
        (
            "Covariate",
            "Correlation with the effects",
            *(f"Flagged {words.side(x)}, by quarter" for x in (True, False)),
        ),
        lambda x: (words.name(x.covariate), f"{x.correlation:+z.2f}", x.above, x.below),
    )
    yield from section(
        "calibration",
        _latest(tables["calibration"], findings),
        "Does the model fit at every prognosis?",
        f"The {words.rows} are put in tenths by what their covariates predict. A model that fits "
        "leaves next to nothing in each.",
        ("Tenth", sentence_case(words.rows), "Expected", "Observed", "Residual"),
        lambda x: (
            f"{x.decile}",
            f"{x.n:,.0f}",
            *(f"{words.per * y:z,.{places}f}" for y in (x.expected, x.observed, x.residual)),
        ),
    )


def _latest(table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Keep each group's latest period."""
    if findings.study.period is None or table.empty:
        return table
    keys = [name for name in (*findings.study.by, "period") if name in table]
    return table.merge(findings.latest[keys].drop_duplicates())


def _band_counts(findings: Findings) -> pd.DataFrame:
    if (bands := findings.study.bands) is None:
        return pd.DataFrame()
    table = findings.latest.assign(band=pd.Categorical(findings.latest["band"], bands.labels))
    chances = table.groupby([*findings.study.by, "band"], observed=False)["band_probability"]
    return chances.agg(levels="size", truly="sum").reset_index()


def _by_covariate(fairness: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Put each covariate's quarters on one line."""
    if fairness.empty:
        return fairness
    counts = fairness.assign(
        **{x: fairness[x].astype(str) + " of " + fairness["levels"].astype(str) for x in FLAGGED}
    )
    groups = counts.groupby([*by, "covariate"], sort=False)
    return groups.agg(
        {"correlation": "first", "above": ", ".join, "below": ", ".join}
    ).reset_index()
