"""A level's story as HTML, alone in a file or packed into the report."""

import re
from collections.abc import Iterator
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any

from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.report.pictures import Spread, history
from manyarms.tasks.story.blocks import Position, Table, Words
from manyarms.tasks.story.outline import story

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
    """The pages of one run's levels."""

    def __init__(self, ratings: Ratings) -> None:
        """Prepare to draw each fit's histogram once."""
        self.ratings = ratings
        self._spread = cache(
            lambda key: Spread.of(ratings.peers[key].effects, ratings.words, ratings.places[0])
        )

    def pieces(self, page: Labels, at: int | None = None) -> Iterator[str]:
        """Write a level's story as pieces of HTML, leading with the row `at` or else its latest."""
        for block in story(self.ratings, page, at):
            if isinstance(block, Words):
                yield TAGS[block.kind].format(escape(block.text, False), block.tone)
            elif isinstance(block, Table):
                yield from _table(block)
            elif isinstance(block, Position):
                yield self._spread(block.peers).svg
                yield self._spread(block.peers).ending(block.intervals)
            else:
                yield history(block.intervals, self.ratings.words, self.ratings.places[0])

    def file(self, pages: list[Labels]) -> str:
        """Write one level's whole file, with a page for each group that it is in."""
        title = escape(self.ratings.name(self.ratings.pages[pages[0]][-1]))
        stories = ("\n".join(self.pieces(page)) for page in pages)
        body = "\n".join(f"<article>\n{each}\n</article>" for each in stories)
        return FILE.format(title=title, style=asset("page.css"), body=body)

    def packed(self) -> dict[str, Any]:
        """Pack a page for each row of the table, small enough for the report to hold them all.

        A page lists its `pieces`. A piece is its place among the `forms`, and then the numbers
        that fill that form's gaps.
        """
        forms: dict[tuple[str, ...], int] = {}
        places: dict[str, int] = {}
        pieces: list[str] = []
        pages = [""] * len(self.ratings.rows)

        def place(html: str) -> str:
            if html not in places:
                parts = NUMBER.split(html)
                form = forms.setdefault(tuple(parts[::2]), len(forms))
                places[html] = len(pieces)
                pieces.append(" ".join([str(form), *parts[1::2]]))
            return str(places[html])

        for page, rows in self.ratings.pages.items():
            for at in rows:
                pages[at] = " ".join(map(place, self.pieces(page, at)))
        return {"forms": list(forms), "pieces": pieces, "pages": pages}


def _table(table: Table) -> Iterator[str]:
    headings = "</th><th>".join(escape(x, False) for x in table.headings)
    yield f"<table><thead><tr><th>{headings}</th></tr></thead>"
    for line in table.lines:
        yield f"<tr><td>{'</td><td>'.join([escape(x, False) for x in line])}</td></tr>"
    yield "</table>"


@cache
def asset(name: str) -> str:
    """Read one of this package's style sheets or scripts."""
    return (files(__package__) / name).read_text("utf-8")
