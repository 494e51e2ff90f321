"""Show codes by their value labels, so that in all of a study's files one label is one thing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from manyarms.sql import Sql, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.names import fold
from manyarms.tasks.read.staged import Field, StagedFile

Labels = dict[str, str]  # by code


def with_labels(
    database: Database, table: Sql, field: Field, label_of: Callable[[Any], str | None]
) -> Field:
    """Give a column the labels of the codes that it uses.

    A code that has none stands for itself.
    """
    text = statement("typing/shown", value=Sql("code"), kind=field.type)
    used = database.rows("staging/distinct_codes", table=table, value=field.value, text=text)
    labels = {each.text: label_of(each.code) for each in used}
    if not any(labels.values()):
        return field
    return Field(
        value=(codes := statement("typing/shown", value=field.value, kind=field.type)),
        behind=None if field.type in ("VARCHAR", "DATE") else field.value,
        is_category=all(labels.values()),
        codes=codes,
        labels={code: label or code for code, label in labels.items()},
    )


def shown_by_labels(files: Sequence[StagedFile]) -> list[StagedFile]:
    """Put the labels in place of the codes.

    Two codes with one label stay two, each with its code.
    """
    alike: dict[str, list[Labels]] = defaultdict(list)
    for file in files:
        for name, field in file.fields.items():
            alike[fold(name)] += [field.labels] if field.labels else []
    shared = {name: _shared_labels(books) for name, books in alike.items()}

    def shown(name: str, field: Field) -> Field:
        if not field.labels:
            return field
        twins = shared[fold(name)]
        labels = {code: f"{x} ({code})" if x in twins else x for code, x in field.labels.items()}
        return replace(field, value=statement("typing/relabel", label=field.codes, changes=labels))

    return [
        replace(x, fields={name: shown(name, f) for name, f in x.fields.items()}) for x in files
    ]


def are_labelled_unalike(fields: Sequence[Field]) -> bool:
    """Say whether files agree on some of a column's codes, and label others differently."""
    books = [field.labels for field in fields if field.labels]
    labels: dict[str, list[str]] = defaultdict(list)
    for book in books:
        for code, label in book.items():
            labels[code].append(label)
    kinds = {len(set(each)) > 1 for each in labels.values() if len(each) > 1}
    return len(kinds) == 2 or len(books) not in (0, len(fields))


def _shared_labels(books: list[Labels]) -> set[str]:
    """Find the labels that stand for more than one thing, and so need their codes beside them.

    Files that were numbered afresh share labels under different codes, and mean the same.
    """
    pairs = {pair for book in books for pair in book.items()}
    across = _repeated([label for _, label in pairs])
    is_one_scheme = not _repeated([code for code, _ in pairs])
    if is_one_scheme and len(across) <= len({label for _, label in pairs}) / 2:
        return across
    return set().union(*(_repeated(list(book.values())) for book in books))


def _repeated(values: list[str]) -> set[str]:
    return {value for value, times in Counter(values).items() if times > 1}
