"""Show typed sources to DuckDB as the tables that a query reads."""

from collections import Counter

import pyarrow as pa

from manyarms.estimation.errors import InputError
from manyarms.sql import Sql, cast, commas, identifier, statement
from manyarms.sql.database import Database
from manyarms.tasks.query.tables import Offered
from manyarms.tasks.read.names import fold
from manyarms.tasks.read.source import SourceTable


class Catalogued:
    """A source whose typed columns are stored, and named as the query spells them."""

    def __init__(self, source: SourceTable, offered: list[Offered], spellings: list[str]) -> None:
        spelt = {fold(name): name for name in spellings}
        own = {each.column.name: each for each in offered if each.source == source.name}
        untyped = source.others(own)  # nothing names them, so their faults are no matter
        self.source, self.columns = source, dict[str, Offered | None]()
        values = []
        for name in source.header:
            if name in own:
                if (shown := spelt.get(fold(name), name)) in self.columns:
                    raise InputError(
                        '{}: two columns could be "{}". Rename one.', source.where, shown
                    )
                self.columns[shown] = own[name]
                values.append(own[name].typed.values)
            elif name in untyped:
                self.columns[name] = None
                values.append(untyped[name])
        database = source.database
        self.table = database.create(
            "TABLE", source.stack({Sql(f"c{j}"): x for j, x in enumerate(values)})
        )

    def declare(self, dates_as: str) -> None:
        """Give the source its name. Ordered labels become an ENUM."""
        columns = {}
        for j, (name, each) in enumerate(self.columns.items()):
            value = Sql(f"c{j}")
            if each and each.order:
                value = cast(value, f"ENUM({commas(each.order)})")
            elif each and each.typed.type == "DATE":
                value = cast(value, dates_as)
            columns[identifier(name)] = value
        select = statement("session/project", table=self.table, columns=columns)
        name = identifier(self.source.name)
        self.source.database.run("session/create", kind=Sql("VIEW"), name=name, select=select)


def declare_lookups(database: Database, offered: list[Offered]) -> None:
    """Declare what sql/query/mends.sql looks up: the codes behind labels, and dates' spellings."""
    for j, each in enumerate(offered):
        if each.is_coded:
            codes = list(each.order.values())
            if all(code % 1 == 0 for code in codes):
                codes = [int(code) for code in codes]
            database.run("query/set_codes", name=identifier(f"codes {j}"), codes=codes)
        if each.spellings:
            pairs = {
                "spelling_date": [*each.spellings],
                "spelling_text": [*each.spellings.values()],
            }
            database.connection.register(f"spellings {j}", pa.table(pairs))


def set_zone(database: Database, offered: list[Offered]) -> None:
    """Let the days and years of zoned times be those of the zone that most were written in."""
    zones = Counter(each.typed.zone for each in offered if each.typed.zone)
    for zone, _ in zones.most_common(1):
        is_offset = zone[0] in "+-"
        database.run("query/set_zone", zone=f"GMT{zone}" if is_offset else zone)
        for each in offered:
            if each.typed.zone:
                each.column.cells[0].note(
                    "its times have a zone. The query sees their days and hours as in "
                    f"{f'UTC{zone}' if is_offset else zone}; AT TIME ZONE chooses another.",
                    code="time zone",
                )
