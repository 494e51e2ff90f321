"""Which words of a message may leave the terminal.

A word may if manyarms itself has it in a text, or if the study's settings do. Any other came from
a record or from a library, which may be quoting one.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources import files
from pathlib import Path

from manyarms.estimation.errors import WITHHELD, InputError
from manyarms.tasks.study.settings import Study

WORD = re.compile(r"[^\W_]+")
PIECE = re.compile(r'"(?P<quoted>[^"]*)"|(?P<number>\d+(e[+-]\d+)?\b)|[^\W_]+')
PHRASE = 4  # words; a quotation this long, all in our own words, is the name of a check
REST = "[The rest is shown only in a terminal.]"


def cleared(message: str, names: Sequence[str]) -> str:
    """Withhold each quotation that is not among `names`, and all from the first strange word on.

    Bare numbers stay, as they are our counts and lines: a value is quoted, or marked as private.
    """
    named = {word for name in names for word in _words(name)}
    known = named | _vocabulary()
    patterns = [name.casefold() for name in names if "*" in name and WORD.search(name)]
    kept, position = "", 0
    for piece in PIECE.finditer(message):
        kept, position = kept + message[position : piece.start()], piece.end()
        text, words = piece[0], _words(piece[0])
        if (quoted := piece["quoted"]) is not None:
            is_named = set(words) <= named or any(
                fnmatchcase(quoted.casefold(), pattern) for pattern in patterns
            )
            spelt = [word for word in words if not word.isdigit()]
            is_ours = text in _own_texts() or (len(spelt) >= PHRASE and set(spelt) <= known)
            text = text if is_named or is_ours else WITHHELD
        elif piece["number"] is None and not set(words) <= known:
            return kept + REST
        kept += text
    return kept + message[position:]


def names_in(study: Study) -> list[str]:
    """What the study's author wrote, and the files that it comes to."""
    from manyarms.tasks.ingest.readers import source_files

    names = list(_texts(study.model_dump(mode="json")))
    for source in study.sources.values():
        with suppress(InputError, OSError):  # the run itself reports a file that is not there
            names += map(str, source_files(source))
    return names


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, dict | list):
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(each)
    elif isinstance(value, str):
        yield value


def _words(text: str) -> list[str]:
    return WORD.findall(text.casefold())


@cache
def _own_texts() -> str:
    folders = [Path(str(files(f"manyarms.{name}"))) for name in ("estimation", "flows", "tasks")]
    trees = [ast.parse(path.read_bytes()) for each in folders for path in each.rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return "\n".join(node.value for node in nodes if isinstance(node.value, str))


@cache
def _vocabulary() -> frozenset[str]:
    return frozenset(_words(_own_texts()))
