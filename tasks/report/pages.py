"""A level's story as HTML, alone in a file or packed into the report."""

import re
from collections.abc import Iterator
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.findings.story import Position, Table, Words, story

WIDTH, EDGE, BINS = 560, 14, 40
NUMBER = re.compile(r"(\d[\d,.]*)")
TAGS = {
    "title": '<h1 tabindex="-1">{}</h1>',
    "about": '<p class="quiet">{}</p>',
    "answer": '<p class="answer {1}">{0}</p>',
    "caution": '<p class="warnings"><strong>Take care.</strong> {}</p>',
    "heading": "<h2>{}</h2>",
    "text": "<p>{}</p>",
    "key": '<p class="quiet">{}</p>',
    "item": '<p class="item">{}</p>',
}
FILE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<main id="level">
{body}
</main>
</body>
</html>
"""


class Pages:
    def __init__(self, ratings: Ratings) -> None:
        self.ratings = ratings
        self._histogram = cache(self._draw_histogram)

    def pieces(self, page: Labels) -> Iterator[tuple[str, bool]]:
        """Each piece of HTML, and whether other pages have the very same."""
        for block in story(self.ratings, page):
            if isinstance(block, Words):
                yield TAGS[block.kind].format(escape(block.text, False), block.tone), False
            elif isinstance(block, Table):
                yield from ((line, False) for line in _table(block))
            else:
                yield from self._position(block)

    def file(self, pages: list[Labels]) -> str:
        """Of one level, in each group that it is in."""
        title = escape(self.ratings.name(self.ratings.pages[pages[0]][-1]))
        stories = ("\n".join(html for html, _ in self.pieces(page)) for page in pages)
        body = "\n".join(f"<article>\n{each}\n</article>" for each in stories)
        return FILE.format(title=title, style=asset("page.css"), body=body)

    def packed(self) -> dict[str, Any]:
        """Every page. A piece is its place among the `forms`, then the numbers for its gaps."""
        forms: dict[tuple[str, ...], int] = {}
        whole: dict[str, str] = {}

        def pack(html: str, is_shared: bool) -> str:
            if html not in whole:
                parts = [html] if is_shared else NUMBER.split(html)
                packed = " ".join(
                    [str(forms.setdefault(tuple(parts[::2]), len(forms))), *parts[1::2]]
                )
                if len(parts) > 1:
                    return packed
                whole[html] = packed
            return whole[html]

        pages = [
            "|".join(pack(*piece) for piece in self.pieces(page)) for page in self.ratings.pages
        ]
        return {"forms": list(forms), "pages": pages}

    def _position(self, own: Position) -> Iterator[tuple[str, bool]]:
        bars, least, span = self._histogram(own.peers)
        x, low, high = (
            min(max(EDGE + (WIDTH - 2 * EDGE) * (each - least) / span, 0), WIDTH)
            for each in (own.effect, own.low, own.high)
        )
        yield bars, True
        yield (
            f'<path d="M{low:.0f} 93H{high:.0f}" class="own"/><circle cx="{x:.0f}" cy="93" r="6" '
            'class="own"/></svg>',
            False,
        )

    def _draw_histogram(self, peers: Labels) -> tuple[str, float, float]:
        """The start of a picture, with the effect at its left and how far it runs."""
        words, effects = self.ratings.words, self.ratings.peers[peers].effects
        least, most = min(effects.min(), 0), max(effects.max(), 0)
        margin = 0.15 * (most - least) or 1.0
        least, span, step = least - margin, most - least + 2 * margin, (WIDTH - 2 * EDGE) / BINS
        counts = np.histogram(effects, BINS, (least, least + span))[0]
        heights = np.maximum(60 * counts / counts.max(), 1.5)
        bars = "".join(
            f"M{EDGE + j * step:.0f} 80v-{heights[j]:.0f}h{step - 1:.0f}V80z"
            for j in np.flatnonzero(counts)
        )
        zero = EDGE - (WIDTH - 2 * EDGE) * least / span
        left, right = (
            words.number(x, self.ratings.places[0]) + f" ({words.side(x > 0)})" * bool(words.better)
            for x in (least, least + span)
        )
        picture = (
            f'<svg viewBox="0 0 {WIDTH} 128" role="img" aria-label="Its effect among all the '
            f'{escape(words.many)}"><path d="{bars}" class="others"/>'
            f'<path d="M{zero:.0f} 20V102" class="baseline"/>'
            f'<text x="{zero:.0f}" y="16" '
            f'text-anchor="middle">{words.zero.removeprefix("the ")}</text>'
            f'<text x="{EDGE}" y="122">{left}</text>'
            f'<text x="{WIDTH - EDGE}" y="122" text-anchor="end">{right}</text>'
        )
        return picture, least, span


def _table(table: Table) -> Iterator[str]:
    yield f"<table><tr><th>{'</th><th>'.join(escape(x, False) for x in table.headings)}</th></tr>"
    for line in table.lines:
        yield f"<tr><td>{'</td><td>'.join([escape(x, False) for x in line])}</td></tr>"
    yield "</table>"


@cache
def asset(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")
