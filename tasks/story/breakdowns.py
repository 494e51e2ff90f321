"""What an agency publishes beside a level's figure: its band, subgroups, composite and parent."""

import math
from collections.abc import Iterator
from typing import Any

from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.side_tables import usual_cells
from manyarms.tasks.findings.wording import sentence_case
from manyarms.tasks.story.blocks import Block, Table, Words


def band(ratings: Ratings, at: int) -> Iterator[Block]:
    """Name the level's band, with the chance that it truly belongs there."""
    row = ratings.rows[at]
    if isinstance(getattr(row, "band", None), str):
        chance = f"{row.band_probability:.0%}".replace("100%", "over 99%")
        chance = "under 1%" if chance == "0%" else chance
        yield Words(
            "text", f"Its band is {row.band}. The chance that it truly belongs there is {chance}."
        )


def subgroups(ratings: Ratings, at: int) -> Iterator[Block]:
    """Give the level's effect on each kind of people, and the gap from its other people."""
    if not (found := ratings.beside("subgroups", at)):
        return
    words, places, lines = ratings.words, ratings.places_at(at)[0], []
    for line in found:
        gap = words.number(line.gap, places)
        if gap:
            gap += (
                f" ({words.number(line.gap_low, places)} to {words.number(line.gap_high, places)})"
            )
        label = f"{words.name(line.column)}: {line.value}"
        lines.append((label, *usual_cells(line, words, places), gap))
    yield Words("heading", f"For each kind of {words.rows}")
    yield Words(
        "text",
        "Each kind is measured from the same kind at the baseline. The gap is from this "
        f"{words.one}'s "
        f"other {words.rows}, and includes any gap that all {words.many} share.",
    )
    yield Table(("Who", *_headings(ratings), "Gap (95% interval)"), lines)


def wider_figures(ratings: Ratings, at: int) -> Iterator[Block]:
    """Give the level's composite over the groups, and the figure of its parent."""
    words, study, places = ratings.words, ratings.study, ratings.places[0]
    lines: list[tuple[str, Any]] = []
    if study.composite is not None:
        name = words.name(study.composite)
        for line in ratings.beside("composite", at):
            lines.append(
                (f"Over each {name} that it has" if line.note else f"Over every {name}", line)
            )
    for details in ratings.beside("details", at):
        key = (*ratings.keys[at][:-1], details.parent)
        for line in ratings.parents.get(key, ()):
            lines.append((f"Its {words.name(str(study.parent))}, as a whole", line))
    if lines:
        yield Words("heading", "Wider figures")
        cells = [(label, *usual_cells(line, words, places)) for label, line in lines]
        # A composite counts a person once in each group, so its count is not of people.
        yield Table(("Figure", "Records", *_headings(ratings)[1:]), cells)


def who_was_counted(ratings: Ratings, at: int) -> Iterator[Block]:
    """Count the level's rows that were set aside, by reason."""
    row, words = ratings.rows[at], ratings.words
    if math.isnan(row.n) or not (found := ratings.beside("exclusions", at)):
        return
    total = row.n + sum(line.rows for line in found)
    yield Words("heading", "Who was counted")
    yield Table(
        (f"Of {words.counted(total)}", sentence_case(words.rows)),
        [
            ("Counted", f"{row.n:,.0f}"),
            *((f"Set aside: {line.reason}", f"{line.rows:,.0f}") for line in found),
        ],
    )


def _headings(ratings: Ratings) -> tuple[str, ...]:
    return sentence_case(ratings.words.rows), "Best guess", "Own record, 95% interval", "Verdict"
