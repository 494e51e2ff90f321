"""Load columns as labels, spelled as their files spell them."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.tasks.ingest.columns.cells import (
    ABSENT,
    EXACT,
    INTEGERS,
    MISSING,
    NUMBERS,
    Cells,
    Column,
    rows_where,
    stacked,
)
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks, common_arguments
from manyarms.tasks.ingest.notes import ROUTINE

ROUNDED = {"rounded point", "rounded comma"}


def load_labels(stacks: Stacks, columns: Sequence[Column]) -> dict[Column, pa.ChunkedArray]:
    stacks.profile(cells for column in columns for cells in column.cells)
    pieces = {cells: _piece(stacks, cells, column) for column in columns for cells in column.cells}
    values = {cells: piece.text for cells, piece in pieces.items()}
    unread = {cells: piece for cells, piece in pieces.items() if not _is_ready(cells, piece)}
    values |= zip(unread, _load(stacks, list(unread.values())), strict=True)
    return {column: stacked([values[cells] for cells in column.cells]) for column in columns}


def without_missing(stacks: Stacks, cells: Cells) -> pa.ChunkedArray:
    """The text of cells that are to be dates, with null for every spelling of missing."""
    arguments = {"missing": tuple(sorted(MISSING & set(cells.kinds))), "whole": False}
    return _load(stacks, [Piece(cells.text, cells.behind, common_arguments(cells) | arguments)])[0]


def refuse_rounded_ids(stacks: Stacks, cells: Cells) -> None:
    if cells.count(ROUNDED):
        raise cells.refuse(
            stacks.find(cells, ROUNDED),
            "is an id that a spreadsheet has rounded to scientific notation, so different ids may "
            'have merged. Export it again as text. To use it as it is, give it type "text".',
        )
    stored = cells.behind if cells.part.typed_by_hand else cells.raw
    if stored is not None and pa.types.is_floating(stored.type):
        exact = EXACT if stored.type == pa.float64() else 2**24
        if len(rows := rows_where(pc.greater(stored, float(exact)))):
            raise cells.refuse(
                rows,
                "is an id that was stored as a decimal number, which loses its last digits, so "
                "different ids may have merged. Export it again as text. To use it as it is, give "
                'it type "text".',
            )


def _is_ready(cells: Cells, piece: Piece) -> bool:
    """Whether every label stands as it is."""
    changes = [(piece.arguments or {})[key] for key in ("missing", "whole", "tidy")]
    return not ABSENT & set(cells.kinds) and not any(changes)


def _load(stacks: Stacks, pieces: list[Piece]) -> list[pa.ChunkedArray]:
    return [table["value"] for table in stacks.load("load_labels", pieces)]


def _piece(stacks: Stacks, cells: Cells, column: Column) -> Piece:
    if column.declared is None:
        refuse_rounded_ids(stacks, cells)
    untidy = sum(tally.untidy for kind, tally in cells.kinds.items() if kind not in ABSENT)
    _note_counts(cells, untidy)
    # Ids that one program saved as floats, and another as integers.
    whole = column.declared is None and column.present <= {*INTEGERS, "float integer"}
    whole &= "float integer" in cells.kinds and (column.is_key or len(column.present) > 1)
    if whole and not column.is_key:
        cells.note(
            f"{cells.count({'float integer'}):,} labels such as 101.0 were read as 101.",
            code=ROUTINE,
        )
    text, missing = _missing_labels(cells, column)
    arguments = common_arguments(cells) | {"missing": tuple(sorted(missing)), "whole": whole}
    arguments["tidy"] = any(tally.untidy for tally in cells.kinds.values())
    return Piece(text, cells.behind, arguments)


def _note_counts(cells: Cells, untidy: int) -> None:
    cells.note_declared(cells.count({"declared"}))
    if spared := sum(tally.spared for tally in cells.kinds.values()):
        cells.note(
            f"{spared:,} labels are also in missing_values, and were kept as labels. To make them "
            "missing, give missing_values column by column."
        )
    if untidy:
        cells.note(
            f"{untidy:,} labels were tidied, since they differ only in spacing at their ends or "
            "in how an accent is stored.",
            code=ROUTINE,
        )


def _missing_labels(cells: Cells, column: Column) -> tuple[pa.ChunkedArray, set[str]]:
    """The text, and the kinds of cell in it that mean missing. "None" is always a label."""
    if not cells.part.typed_by_hand:
        return cells.text, set()
    among_codes = bool(column.present) and column.present <= NUMBERS
    missing = set(cells.kinds) & ({"null", "NA", "missing"} if among_codes else {"null"})
    if missing:
        spelt = "NA was" if missing == {"NA"} else "marks such as NULL or a dot were"
        cells.note(f"{spelt} read as missing in {cells.count(missing):,} rows.", code=ROUTINE)
    if "NA" in cells.kinds and not among_codes:
        return _without_bare_na(cells), missing
    return cells.text, missing


def _without_bare_na(cells: Cells) -> pa.ChunkedArray:
    """R quotes every label, and writes a missing one as NA without quotes."""
    text = pc.utf8_trim_whitespace(cells.text)
    spelt = pc.equal(text, "NA").fill_null(False).to_numpy()
    others = rows_where(pc.invert(pc.is_in(text, pa.array(["", "NA", None], text.type))))
    quoted = cells.part.quoted(cells.name) if cells.part.quoted else spelt & False
    if not (bare := spelt & ~quoted).any():
        return cells.text
    if quoted[others].all():
        cells.note(f"NA was read as missing in {bare.sum():,} rows.", code=ROUTINE)
        return pc.if_else(bare, None, cells.text)
    cells.note(
        f"NA was kept as a label in {bare.sum():,} rows. Add it to missing_values if it means "
        "missing."
    )
    return cells.text
