"""A level's figure in context: among the others, over time, and how far to trust it."""

import math
from collections.abc import Iterator

from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.verdicts import FLAGGED, rule
from manyarms.tasks.findings.wording import sentence_case
from manyarms.tasks.story.blocks import Block, History, Interval, Position, Table, Words


def among_the_others(ratings: Ratings, at: int) -> Iterator[Block]:
    """Draw the level's intervals against the baseline and its peers, and give its likely rank."""
    row, words, key = ratings.rows[at], ratings.words, ratings.keys[at][:-1]
    ends = (row.effect_low, row.effect_high) if ratings.has_own_interval(at) else (math.nan,) * 2
    intervals = (
        Interval("own record", row.unshrunk, row.ci_low, row.ci_high),
        Interval("best guess", row.effect, *ends),
    )
    when = f" in {key[-1]}" if ratings.study.period else ""
    yield Words("heading", f"Among the other {words.many}{when}")
    yield Position(key, intervals)
    yield Words(
        "key",
        f"The bars are the best guesses of all the {words.many}. The dots and lines are this "
        "one's figures and their 95% intervals.",
    )
    if not math.isnan(row.likely_rank_low):
        count = len(ratings.peers[key].effects)
        best, worst = words.ranks(row.likely_rank_low, row.likely_rank_high, count)
        likely = f"{best:,.0f}" if best == worst else f"between {best:,.0f} and {worst:,.0f}"
        yield Words(
            "text",
            f"Its rank among {count:,} is likely to be {likely}, where 1 is the "
            f"{words.first_rank}.",
        )


def over_time(ratings: Ratings, rows: list[int]) -> Iterator[Block]:
    """Give every period of the level's, and a forecast if it was rated in the latest."""
    words, lines, intervals = ratings.words, [], []
    for at in rows:
        row, period, places = ratings.rows[at], ratings.keys[at][-2], ratings.places_at(at)[0]
        effect, own, low, high = (
            words.number(x, places) for x in (row.effect, row.unshrunk, row.ci_low, row.ci_high)
        )
        count = "" if math.isnan(row.n) else f"{row.n:,.0f}"
        interval = f"{low} to {high}" if low and not ratings.is_baseline(at) else ""
        lines.append((period, count, effect, own, interval, ratings.verdict(at).brief))
        intervals.append(Interval(period, row.unshrunk, row.ci_low, row.ci_high))
    yield Words("heading", "Over time")
    if sum(not math.isnan(each.low) for each in intervals) > 1 and not ratings.is_baseline(rows[0]):
        yield History(tuple(intervals))
        yield Words("key", "Each dot and line is one period's own record and its 95% interval.")
    headings = "Period", sentence_case(words.rows), "Best guess", "Own record", "95% interval"
    yield Table((*headings, "Verdict"), lines)

    is_current = period == ratings.periods.get(ratings.keys[at][:-2])
    if is_current and not math.isnan(row.forecast) and not ratings.is_baseline(at):
        forecast = words.beside_baseline(row.forecast, places)
        yield Words("text", f"The forecast for the period after {period} is {forecast}.")


def limits(ratings: Ratings, at: int) -> Iterator[Block]:
    """Say what a flag means, and what could explain one away."""
    row, words, key = ratings.rows[at], ratings.words, ratings.keys[at]
    figures = ratings.diagnostics[key[: len(ratings.study.by)]]
    yield Words("heading", "How far to trust it")
    yield Words("item", rule(ratings.study))
    if figures.get("usual_spread"):
        yield Words(
            "item",
            f"Ordinary {words.many} differ by more than chance, so a flag means unusual among "
            f"{words.many}.",
        )
    if row.flag in FLAGGED and row.hidden_gap > 0:
        yield Words(
            "item",
            "To explain this away, something unmeasured would have to move it "
            f"{row.hidden_gap:.1f} "
            f"times as far as all the covariates move a typical {words.one}.",
        )
    if row.flag in FLAGGED and row.robustness_value > 0:
        yield Words(
            "item",
            "To explain this away, something unmeasured would have to account for "
            f"{row.robustness_value:.1%} of what is left of both it and the outcome.",
        )
    if (strongest := ratings.strongest_correlations.get(key[:-1])) is not None:
        yield Words(
            "item",
            f"Of all that is allowed for, the ratings follow {words.name(strongest[0])} most "
            f"closely. Over all {words.many}, the correlation is {strongest[1]:+z.2f}.",
        )
    yield Words(
        "item",
        f"If its {words.rows} differ in ways that were not recorded, that is in these figures too.",
    )
    yield Words(
        "item", "A flag is a reason to look closer. The lack of one does not show that all is well."
    )
