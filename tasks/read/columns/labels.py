"""Read columns as labels, spelled as their files spell them, or as lists of labels."""

import re

from manyarms.estimation.errors import InputError
from manyarms.sql import Sql, call, statement
from manyarms.tasks.read.columns.cells import (
    ABSENT,
    EXACT,
    FLOATS,
    INTEGERS,
    MISSING,
    NUMBERS,
    Column,
    RawColumn,
    Typed,
    profile,
)

ROUNDED = {"rounded point", "rounded comma"}
AS_TEXT = 'Export it again as text. To use it as it is, give it type "text".'
PAIR = re.compile(r'STRUCT\((?:"[^"]*"|\S+) (\w+)[^,]*, (?:"[^"]*"|\S+) (\w+)(?:\(\d+,\d+\))?\)')
LIST_TYPES = {False: "VARCHAR[]", True: "STRUCT(name VARCHAR, dose DOUBLE)[]"}


def as_labels(column: Column) -> Typed:
    """Read a column as text, with NULL for whatever means missing."""
    profile(column.cells)
    return Typed(column, [_label(cells, column) for cells in column.cells], "VARCHAR")


def without_missing(cells: RawColumn) -> Sql:
    """Give the text of cells that are to be dates, with NULL for every spelling of missing."""
    return _without(cells, MISSING & set(cells.kinds), is_whole=False)


def as_lists(column: Column) -> Typed:
    """Read a column as lists of labels, or of labels with their doses."""
    lists = [_list(cells) for cells in column.cells]
    return Typed(column, [value for value, _ in lists], LIST_TYPES[lists[0][1]])


def refuse_rounded_ids(cells: RawColumn) -> None:
    """Refuse ids whose last digits a spreadsheet or a float has lost."""
    if cells.count(ROUNDED):
        cells.refuse(
            cells.of_kinds(ROUNDED),
            "is an id that a spreadsheet has rounded to scientific notation, so different ids may "
            f"have merged. {AS_TEXT}",
        )
    field = cells.field
    stored = (
        field.behind if cells.file.typed_by_hand else field.value if field.type in FLOATS else None
    )
    if stored is not None:
        cells.refuse(
            call("is_beyond", stored, 1 + (2**24 if field.type == "FLOAT" else EXACT)),
            "is an id that was stored as a decimal number, which loses its last digits, so "
            f"different ids may have merged. {AS_TEXT}",
        )


def _label(cells: RawColumn, column: Column) -> Sql:
    if column.declared is None:
        refuse_rounded_ids(cells)
    _note_counts(cells)
    # Ids that one program saved as floats, and another as integers.
    is_whole = column.declared is None and column.present <= {*INTEGERS, "float integer"}
    is_whole &= "float integer" in cells.kinds and (column.is_key or len(column.present) > 1)
    if is_whole and not column.is_key:
        cells.note(f"{cells.count({'float integer'}):,} labels such as 101.0 were read as 101.")
    missing = _missing_kinds(cells, column)
    if missing or is_whole or ABSENT & set(cells.kinds):
        return _without(cells, missing, is_whole)
    return cells.tidy_text


def _without(cells: RawColumn, missing: set[str], is_whole: bool) -> Sql:
    return statement(
        "typing/label",
        text=cells.tidy_text,
        behind=cells.field.behind or (cells.field.value if cells.is_number else None),
        codes=cells.codes,
        numbers=cells.numeric_codes,
        missing=sorted(missing),
        is_whole=is_whole,
    )


def _note_counts(cells: RawColumn) -> None:
    cells.note_declared(cells.count({"declared"}))
    if spared := sum(tally.spared for tally in cells.kinds.values()):
        cells.note(
            f"{spared:,} labels are also in missing_values, and were kept as labels. To make them "
            "missing, give missing_values column by column."
        )
    if untidy := sum(tally.untidy for kind, tally in cells.kinds.items() if kind not in ABSENT):
        cells.note(
            f"{untidy:,} labels were tidied, since they differ only in spacing at their ends or "
            "in how an accent is stored."
        )


def _missing_kinds(cells: RawColumn, column: Column) -> set[str]:
    """Choose the kinds of cell that mean missing. "None" is always a label."""
    if not cells.file.typed_by_hand:
        return set()
    among_codes = bool(column.present) and column.present <= NUMBERS
    missing = set(cells.kinds) & ({"null", "NA", "missing"} if among_codes else {"null"})
    if missing:
        spelt = "NA was" if missing == {"NA"} else "marks such as NULL or a dot were"
        cells.note(f"{spelt} read as missing in {cells.count(missing):,} rows.")
    return missing


def _list(cells: RawColumn) -> tuple[Sql, bool]:
    """Read a column of lists, and say whether its items have doses."""
    where, items, kind = cells.file.where, cells.field.value, cells.field.type.rpartition("[")[0]
    pair = PAIR.fullmatch(kind)
    if not cells.is_list or (
        not pair and kind.endswith(("]", ")")) and not kind.startswith(("ENUM", "DECIMAL"))
    ):
        raise InputError(
            '{}: column "{}" must hold lists of names or codes, but holds {}.',
            where,
            cells.name,
            cells.field.type,
        )
    if pair and pair[2] in ("VARCHAR", "ENUM", "DATE", "TIMESTAMP", "BOOLEAN"):
        raise InputError(
            '{}: column "{}" lists pairs whose second part is not a number. Give each name first '
            "and "
            "then its dose, as in list({{'drug': drug, 'dose': dose::DOUBLE}}).",
            where,
            cells.name,
        )
    item, kind = (Sql("struct_extract_at(item, 1)"), pair[1]) if pair else (Sql("item"), kind)
    if kind in FLOATS:
        fractions = call(
            "nullif",
            call(
                "has_fractions", statement("typing/list", items=items, name=item, has_doses=False)
            ),
            False,
        )
        if cells.database.one(
            "staging/known_counts", table=cells.file.table, values=[fractions]
        ).known[0]:
            raise InputError(
                '{}: column "{}" lists decimal numbers, so codes such as 1.1 and 1.10 may have '
                "merged. List them as text.",
                where,
                cells.name,
            )
    name = statement("typing/shown", value=item, kind=kind)
    return statement("typing/list", items=items, name=name, has_doses=bool(pair)), bool(pair)
