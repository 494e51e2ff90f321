"""Show typed sources to DuckDB as the tables that a query reads."""

from collections import Counter

import pyarrow as pa

from manyarms.estimation.errors import InputError
from manyarms.sql import statement
from manyarms.tasks.ingest.engine import Connection, identifier
from manyarms.tasks.ingest.query.tables import Typed, untyped
from manyarms.tasks.ingest.readers.part import fold
from manyarms.tasks.ingest.source_table import SourceTable


def declare(
    connection: Connection,
    source: SourceTable,
    typed: list[Typed],
    spellings: list[str],
    dates_as: str,
) -> None:
    """Columns are named as the query spells them. Ordered labels become an ENUM."""
    spelt = {fold(name): name for name in spellings}
    own = {each.column.name: each for each in typed if each.source == source.name}
    columns, casts = {}, {}
    for name in source.header:
        if name not in own:
            if (values := untyped(source, name)) is not None:
                columns[name] = values
            continue
        if (shown := spelt.get(fold(name), name)) in columns:
            raise InputError(f'{source.where}: two columns could be "{shown}". Rename one.')
        each = own[name]
        columns[shown] = each.values
        if each.order:
            labels = ", ".join("'" + label.replace("'", "''") + "'" for label in each.order)
            casts[shown] = f"ENUM({labels})"
        elif pa.types.is_date(each.values.type):
            casts[shown] = dates_as
    stored = f"stored {source.name}"
    connection.register(
        stored, pa.table(list(columns.values()), [f"c{j}" for j in range(len(columns))])
    )
    listed = [
        f"c{j}{f'::{casts[name]}' if name in casts else ''} AS {identifier(name)}"
        for j, name in enumerate(columns)
    ]
    connection.execute(
        statement("declare_table").format(
            name=identifier(source.name), columns=", ".join(listed), stored=identifier(stored)
        )
    )


def declare_lookups(connection: Connection, typed: list[Typed]) -> None:
    """What sql/mends.sql looks up: the codes behind labels, and how dates were spelled."""
    for j, each in enumerate(typed):
        if each.is_coded:
            codes = list(each.order.values())
            whole = all(code % 1 == 0 for code in codes)
            connection.execute(
                statement("set_codes").format(name=identifier(f"codes {j}")),
                {"codes": [int(code) for code in codes] if whole else codes},
            )
        if each.spellings:
            pairs = {
                "spelling_date": [*each.spellings],
                "spelling_text": [*each.spellings.values()],
            }
            connection.register(f"spellings {j}", pa.table(pairs))


def set_zone(connection: Connection, typed: list[Typed]) -> None:
    """Days and years of zoned times are those of the zone that most were written in."""
    zoned = [each for each in typed if getattr(each.values.type, "tz", None)]
    if not zoned:
        return
    zone = Counter(each.values.type.tz for each in zoned).most_common(1)[0][0]
    shown = f"UTC{zone}" if zone[0] in "+-" else zone
    connection.execute(statement("set_zone"), {"zone": f"GMT{zone}" if zone[0] in "+-" else zone})
    for each in zoned:
        each.column.cells[0].note(
            f"its times have a zone. The query sees their days and hours as in {shown}; "
            "AT TIME ZONE chooses another."
        )
