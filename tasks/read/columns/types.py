"""Tell a column's type from its own values and its file's declaration, and read it so."""

from manyarms.tasks.read.columns.cells import (
    COMMAS,
    EITHER,
    NUMBERS,
    POINTS,
    WORDS,
    Column,
    Type,
    Typed,
)
from manyarms.tasks.read.columns.dates import as_dates, holds_dates
from manyarms.tasks.read.columns.labels import as_labels
from manyarms.tasks.read.columns.numbers import as_numbers
from manyarms.tasks.study.settings import Study

PADDED = {"padded", "padded decimal"}
FEW_VALUES = 20  # of a scale such as K, 1, 2


def count_columns(study: Study) -> list[str]:
    """List the columns that must hold whole numbers, and so no percentages."""
    names = [study.outcome, study.trials] if study.size_column else []
    return list(filter(None, names))


def found_type(column: Column) -> Type:
    """Tell a column's type from its cells.

    Numbers with stray text among them count as numbers, so that the text is refused.
    """
    if column.declared:
        return column.declared
    if holds_dates(column):
        return "date"
    typed = [cells for cells in column.cells if not cells.is_text]
    booleans = [cells for cells in typed if cells.field.type == "BOOLEAN"]
    others = [cells for cells in typed if cells not in booleans]
    if column.is_labelled or not all(cells.is_number or cells.is_duration for cells in others):
        return "text"
    if not others and column.present <= {"true or false"} and (booleans or column.present):
        return "truth"
    if column.present & PADDED and not _is_fixed_width(column):
        column.cells[0].note("it has leading zeros, so it was read as codes, not quantities.")
        return "text"
    return "text" if _holds_words(column) else "number"


def read_as(column: Column, kind: Type) -> Typed:
    """Read a column as text, doubles or dates. One of type "stored" comes as its files have it."""
    if kind == "stored":
        return Typed(
            column, [cells.field.value for cells in column.cells], column.cells[0].field.type
        )
    return {"text": as_labels, "date": as_dates}.get(kind, as_numbers)(column)


def _is_fixed_width(column: Column) -> bool:
    """Say whether decimals with leading zeros all have one width, and so are measurements.

    098.6 beside 101.2 is a measurement. 038.9 beside 250.00 is a code.
    """
    tallies = column.tallies(NUMBERS)
    widths = {width for each in tallies for width in (each.shortest, each.longest)}
    if len(widths) > 1 or not column.present <= POINTS | EITHER:
        return False
    column.cells[0].note(
        "it has leading zeros, and was read as numbers since all have one width. If they are "
        "codes, list it under categorical."
    )
    return True


def _holds_words(column: Column) -> bool:
    kinds = column.kinds
    words, numbers = column.tallies(WORDS), column.tallies(NUMBERS)
    if not words or not numbers:
        return bool(words) and not any(cells.is_number for cells in column.cells)
    if column.present & WORDS == {"withheld"} or "labelled" in kinds:
        return False
    word_rows, different_words = (sum(getattr(w, f) for w in words) for f in ("rows", "different"))
    number_rows, different = (sum(getattr(n, f) for n in numbers) for f in ("rows", "different"))
    if number_rows < word_rows and different < max(FEW_VALUES, 5 * different_words):
        return True
    lettered = different_words >= 3 and kinds["lettered"] > 0.9 * word_rows  # V57, E11.9, 12B
    whole = not column.present & (POINTS - {"float integer"} | COMMAS | EITHER | {"stored"})
    few = max(sum(c.kinds[k].different for k in NUMBERS & set(c.kinds)) for c in column.cells)
    graded = whole and few <= FEW_VALUES and min(each.rarest for each in words) >= 5
    if (lettered or graded) and column.cells[0].file.typed_by_hand:
        column.cells[0].note("it mixes numbers and text, so it was read as categories.")
    return lettered or graded
