"""Find rows that are there twice, by their content."""

from collections import defaultdict
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import Caution, listed
from manyarms.tasks.ingest.engine import Connection, ask_of
from manyarms.tasks.ingest.notes import REPEATED
from manyarms.tasks.ingest.readers.part import Part, fold
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.study.settings import Study

FEWEST_DIFFERENT = 4  # rows; files with fewer may be alike by chance
FEWEST_ROWS = 8  # to show what chance gives
ROWS_TO_LOOK_AT = 10_000
MOST_COLUMNS = 50  # a wider table is a vector of people, and too slow to compare


def copied_files(connection: Connection, source: SourceTable) -> Iterator[Caution]:
    alike: dict[object, list[Part]] = defaultdict(list)
    for part in source.parts:
        alike[len(part.lines)].append(part)
    same: dict[int, list[str]] = defaultdict(list)
    for part in (part for parts in alike.values() if len(parts) > 1 for part in parts):
        names = sorted(set(part.columns) - part.added, key=fold)
        columns = [part.columns[name] for name in names if _is_plain(part.columns[name])]
        if columns:
            found = ask_of(connection, "fingerprint_rows", _named("c", columns)).to_pylist()[0]
            if found["different"] >= FEWEST_DIFFERENT:
                same[found["fingerprint"]].append(part.where)
    for files in sorted(sorted(files) for files in same.values() if len(files) > 1):
        text = (
            f"{listed(files)} hold the same rows. If one is a copy, they are counted twice: remove "
            f"it, or narrow the path of source {source.name}."
        )
        yield Caution(REPEATED, text)


def repeated_rows(
    connection: Connection, study: Study, records: pa.Table, others: dict[str, pa.ChunkedArray]
) -> Iterator[Caution]:
    def column(name: str | None) -> pa.ChunkedArray:
        return records[name] if name else pa.chunked_array([pa.nulls(len(records), pa.int8())])

    roles = sorted(set(records.column_names) - {study.outcome})
    if len(roles) > MOST_COLUMNS or len(records) < FEWEST_ROWS:
        return
    level = study.treatment_columns[0] if study.chosen_kind == "levels" else None
    columns = {
        "outcome": records[study.outcome],
        "level": column(level),
        "period": column(study.period),
        "size": column(study.trials or study.exposure),
        **_named("role", [records[name] for name in roles]),
        **_named("other", [column(None), *(others[name] for name in sorted(others))]),
    }
    table = _some_levels(pa.table(columns))
    every = 1 + len(table) // ROWS_TO_LOOK_AT
    arguments = {"every": every, "clustered": bool(study.cluster)}
    if rows := ask_of(connection, "find_repeated_rows", table, arguments)["rows"][0].as_py():
        rows = round(rows * len(records) / len(table))
        text = (
            f"{rows:,} rows or so are identical to another, far more than chance would give. If "
            "they are copies they are counted twice, and the intervals are too narrow: remove "
            "them. If not, name the columns that identify a record as key."
        )
        yield Caution(REPEATED, text)


def _some_levels(table: pa.Table) -> pa.Table:
    """Of a long table, levels spread evenly through their sorted labels."""
    if (every := len(table) // ROWS_TO_LOOK_AT) < 2 or not pa.types.is_large_string(
        table["level"].type
    ):
        return table
    return table.filter(pc.is_in(table["level"], table["level"].unique().sort()[::every]))


def _is_plain(values: pa.ChunkedArray) -> bool:
    return not pa.types.is_nested(values.type) and not isinstance(values.type, pa.BaseExtensionType)


def _named(prefix: str, columns: list[pa.ChunkedArray]) -> dict[str, pa.ChunkedArray]:
    return {f"{prefix} {j}": values for j, values in enumerate(columns)}
