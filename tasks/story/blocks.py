"""What a story is made of, whether it is shown as HTML or in a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from manyarms.tasks.findings.ratings import Labels
from manyarms.tasks.findings.rendering import as_columns, paragraph


@dataclass(frozen=True)
class Words:
    """A paragraph or a heading."""

    kind: str  # title, about, answer, caution, heading, text, key (to a picture) or item
    text: str
    tone: str = ""  # of a verdict: above, below, better or worse


@dataclass(frozen=True)
class Table:
    """A small table, whose cells are already text."""

    headings: tuple[str, ...]
    lines: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% interval. A figure that is not known is NaN."""

    label: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Position:
    """A picture of the level's intervals, against the baseline and the spread of its peers."""

    peers: Labels
    intervals: tuple[Interval, ...]


@dataclass(frozen=True)
class History:
    """A picture of the level's own record in each period."""

    intervals: tuple[Interval, ...]


Block = Words | Table | Position | History


def for_terminal(blocks: Iterable[Block]) -> str:
    """Write a story as plain text, without its pictures."""
    lines = []
    for block in blocks:
        if isinstance(block, Table):
            lines.append(as_columns(pd.DataFrame(block.lines, columns=block.headings)))
        elif isinstance(block, Words) and block.kind != "key":
            if block.kind in ("heading", "answer"):
                lines.append("")
            lead = {"item": "- ", "caution": "Take care: "}.get(block.kind, "")
            lines.append(paragraph(block.text, lead))
    return "\n".join(lines)
