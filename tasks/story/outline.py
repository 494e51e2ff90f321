"""The sections of a level's story, in order."""

import math
from collections.abc import Iterator

from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.story import breakdowns, context, derivation, headline
from manyarms.tasks.story.blocks import Block


def story(ratings: Ratings, page: Labels, at: int | None = None) -> Iterator[Block]:
    """Tell of one level in one group. It leads with the table's row `at`, or else the latest."""
    rows = ratings.pages[page]
    at = rows[-1] if at is None else at
    row = ratings.rows[at]
    is_rated = not math.isnan(row.effect)

    yield from headline.title(ratings, at)
    yield from headline.answer(ratings, at, is_latest=at == rows[-1])
    yield from headline.revision(ratings, at)
    if is_rated:
        yield from headline.cautions(ratings, at)
        yield from headline.figures(ratings, at)
        yield from breakdowns.band(ratings, at)
        yield from context.among_the_others(ratings, at)
    if ratings.study.period is not None and (is_rated or len(rows) > 1):
        yield from context.over_time(ratings, rows)
    if is_rated:
        yield from breakdowns.subgroups(ratings, at)
    yield from breakdowns.wider_figures(ratings, at)
    if is_rated and not math.isnan(row.observed + row.unshrunk):
        yield from derivation.steps(ratings, at)
        yield from derivation.adjustment(ratings, at)
    yield from breakdowns.who_was_counted(ratings, at)
    if is_rated:
        yield from context.limits(ratings, at)
