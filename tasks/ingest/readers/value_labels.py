"""Show codes by their value labels, so that in all of a study's files one label is one thing."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.tasks.ingest.readers.part import Coded, Part, fold


def with_value_labels(parts: Sequence[Part]) -> list[Part]:
    """Two codes with one label stay two: each is shown with its code."""
    alike: dict[str, list[Coded]] = defaultdict(list)
    for part in parts:
        for name, coded in part.coded.items():
            alike[fold(name)].append(coded)
    shared = {name: _shared_labels(books) for name, books in alike.items()}
    return [
        replace(
            part,
            columns=part.columns | {n: _shown(x, shared[fold(n)]) for n, x in part.coded.items()},
        )
        for part in parts
    ]


def relabelled(parts: Sequence[Part], name: str) -> str:
    """What to say if the files agree on some of a column's codes, and label others differently."""
    books = [x.labels for part in parts for own, x in part.coded.items() if fold(own) == fold(name)]
    labels: dict[str, list[str]] = defaultdict(list)
    for book in books:
        for code, label in book.items():
            labels[code].append(label)
    kinds = {len(set(each)) > 1 for each in labels.values() if len(each) > 1}
    if len(kinds) < 2 and len(books) in (0, len(parts)):
        return ""
    return (
        "its files do not give every code the same value label, so one code may be taken for two "
        "things. Label them alike."
    )


def _shared_labels(books: list[Coded]) -> set[str]:
    """Files that were numbered afresh share labels under different codes, and mean the same."""
    pairs = {pair for book in books for pair in book.labels.items()}
    across = _repeated([label for _, label in pairs])
    is_one_scheme = not _repeated([code for code, _ in pairs])
    if is_one_scheme and len(across) <= len({label for _, label in pairs}) / 2:
        return across
    return set().union(*(_repeated(list(book.labels.values())) for book in books))


def _repeated(values: list[str]) -> set[str]:
    return {value for value, times in Counter(values).items() if times > 1}


def _shown(coded: Coded, shared: set[str]) -> pa.ChunkedArray:
    shown = [f"{x} ({code})" if x in shared else x for code, x in coded.labels.items()]
    place = pc.index_in(coded.codes, pa.array(list(coded.labels), pa.large_string()))
    return pa.array(shown, pa.large_string()).take(place)
