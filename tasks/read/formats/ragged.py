"""Judge the rows of a text file that are not as wide as its header."""

from collections import Counter
from dataclasses import replace

from manyarms.estimation.errors import ROUTINE, Caution, InputError, Message
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.grid import Header, without_lines
from manyarms.tasks.read.names import Wanted
from manyarms.tasks.read.staged import StagedFile

ENOUGH = 20  # whole rows, to show the range of a column's numbers


def without_ragged_rows(
    database: Database, file: StagedFile, header: Header, wanted: Wanted, is_ended: bool
) -> StagedFile:
    """Keep the rows that only lack their empty last fields, and refuse or set aside the rest."""
    width, named = len(header.names), header.named
    columns = {header.names.index(name): each.value for name, each in file.fields.items()}
    blanks = {"table": file.table, "line": file.line, "named": named}
    found = database.rows(
        "staging/ragged_rows",
        width=width,
        usual=_usual_width(header),
        last_named=columns.get(named - 1, "?"),
        **blanks,
    )
    kinds = {each.kind: each for each in found}
    if odd := kinds.get("ragged"):
        raise ragged(file.at(odd.first), odd.fields, header)
    if short := kinds.get("short"):
        is_known = file.rows - short.rows >= max(ENOUGH, short.rows)
        for odd in database.rows(
            "staging/misplaced_fields",
            columns=columns,
            codes=wanted.codes,
            is_range_known=is_known,
            **blanks,
        ):
            raise ragged(file.at(odd.line), odd.fields, header)
        # A short last row is how a file looks that was cut short, unless it is one of several.
        (last,) = database.rows(
            "staging/last_rows", table=file.table, line=file.line, columns=[], count=1
        )
        if last.line == short.last and (short.rows == 1 or not is_ended):
            raise ragged(file.at(short.last), short.last_fields, header)
        text = (
            f"{file.where}: {short.rows:,} rows have fewer fields than the header, from line "
            f"{short.first} on. Their last fields were read as empty."
        )
        file = replace(file, notes=[*file.notes, Caution(ROUTINE, text)])
    if shifted := kinds.get("shifted"):
        text = (
            f"{file.at(shifted.first)}: a field is missing, so the values may have shifted. Such "
            f"rows were set aside (rows: {shifted.rows:,})."
        )
        file = without_lines(
            database, file, "a field too few", shifted.lines, Caution("shifted", text)
        )
    return file


def ragged(place: Message, fields: int, header: Header) -> InputError:
    """Describe a row with the wrong number of fields."""
    width = len(header.names)
    cause = Message("a separator inside a value needs quotes round the value")
    if fields < width:
        cause = Message("the row is incomplete or the file was cut short")
    elif all(len(cells) == width + 1 for cells in header.sample):
        cause = Message("if the first field holds R's row names, write with row.names = FALSE")
    return InputError(
        "{}: {} fields, where the header has {}. Correct it: {}.", place, fields, width, cause
    )


def _usual_width(header: Header) -> int:
    """Give the number of fields that a record should have.

    Some programs end every record with a separator, but not the header, or the reverse.
    """
    widths = Counter(map(len, header.sample))
    usual = widths.most_common(1)[0][0] if widths else 0
    return usual if usual >= header.named else len(header.names)
