"""Find the rows that are totals of other rows, by their words and by their sums.

A row that is the sum of others is set aside. One that is only labelled so stops the run.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from types import SimpleNamespace

from manyarms.estimation.errors import ROUTINE, Caution, quoted
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql, statement

MOST_COLUMNS = 62  # that cut the table into cells: each is one bit of a number
ROUNDED, EXACT = 1e-3, 1e-9  # how nearly sums must agree, with decimals and without
REMEDY = "If they are totals they are counted twice: leave them out with a query."


def without_totals(
    records: Records, analysis: Analysis, findings: list[Caution]
) -> tuple[Records, Sql | None]:
    """Return the other records, and a table of the totals' rows if there are any."""
    database, search = records.database, _Search.of(records, analysis)
    words = total_words(records, search.texts)
    is_baseline = any(x.label == analysis.baseline for found in words.values() for x in found)
    worded = {name: search.worded(records, name, found) for name, found in words.items()}
    searches = [table for tables in worded.values() for table in tables]

    def marked(is_total: bool, among: list[Sql]) -> Sql:
        return statement("marts/marked_rows", searches=among, is_total=is_total)

    def remaining() -> Records:
        rows = Sql(f"({marked(True, searches)})")
        return replace(
            records, table=database.view("marts/without_rows", records=records.table, rows=rows)
        )

    doubts = database.counts([marked(False, searches)])[0] if searches else 0
    if doubts:
        names = [x for x, own in worded.items() if own and database.counts([marked(False, own)])[0]]
        text = (
            f"{doubts:,} rows are labelled as a total in {quoted(names)}, but do not add up. "
            f"{REMEDY}"
        )
        findings.append(
            Caution("possible_totals", text, example=quoted([x.label for x in words[names[0]]]))
        )
    # Totals over one column may have been totalled again over another.
    while (
        not doubts
        and not is_baseline
        and (found := search.summed(remaining() if searches else records))
    ):
        searches.append(found)
    if not searches or not (count := database.counts([marked(True, searches)])[0]):
        return records, None
    text = (
        f"{count:,} rows are totals of other rows, by their label or their sum, and were set aside."
    )
    findings.append(Caution(ROUTINE, text))
    totals = database.create("TABLE", marked(True, searches))
    view = database.view("marts/without_rows", records=records.table, rows=totals)
    return replace(records, table=view), totals


def total_words(records: Records, texts: dict[str, Sql]) -> dict[str, list[SimpleNamespace]]:
    """Find each column's labels that are words for a total, and whether they clearly are."""
    words, names = defaultdict(list), list(texts)
    if texts:
        labels = statement(
            "marts/distinct_labels", records=records.table, columns=list(texts.values())
        )
        for found in records.database.rows("checks/total_words", labels=Sql(f"({labels})")):
            words[names[found.place]].append(found)
    return dict(words)


@dataclass(frozen=True)
class _Search:
    analysis: Analysis
    cutting: dict[str, Sql]  # the columns that may tell a total's parts from other rows
    texts: dict[str, Sql]  # those of them in which a word may mark it
    size: str | None  # without one, it is the outcome that would add up

    @classmethod
    def of(cls, records: Records, analysis: Analysis) -> "_Search":
        """Plan the search for totals, which never reach across the groups of `by`."""
        left_out, labels = {*analysis.quantity_columns, *analysis.by}, analysis.label_columns
        own = sorted(records.columns, key=lambda name: (name not in labels, name))
        names = [name for name in own if name not in left_out and records.contents(name) != "lists"]
        columns = {name: records[name] for name in names} | dict(sorted(records.others.items()))
        texts = {name: x for name, x in columns.items() if records.types[x] == "VARCHAR"}
        cutting = dict(list((texts | columns).items())[:MOST_COLUMNS])
        return cls(analysis, cutting, texts, analysis.size_column or analysis.sample_weight)

    def worded(self, records: Records, name: str, found: list[SimpleNamespace]) -> list[Sql]:
        """Judge the rows that one column marks. A total that is the baseline stays."""
        analysis, database = self.analysis, records.database
        found = [each for each in found if each.label != analysis.baseline]
        if not found:
            return []
        cutting = [column for other, column in self.cutting.items() if other != name]
        figures = self._figures(records, cutting, self.texts[name], [x.label for x in found])
        tolerance = self._tolerance(records)
        tables = [
            database.table(
                "checks/worded_totals",
                figures=figures,
                way=way,
                tolerance=tolerance,
                has_sizes=bool(self.size),
            )
            for way in self._ways(records, figures, len(cutting), are_marked=True)
        ]
        clear = [each.label for each in found if each.is_clear]
        if clear and name in analysis.level_columns:
            by = records.each([*analysis.by, analysis.period])
            tables.append(
                database.table(
                    "checks/labelled_totals",
                    records=records.table,
                    labelled=records[name],
                    words=clear,
                    by=by,
                )
            )
        return tables

    def summed(self, records: Records) -> Sql | None:
        """Find totals that no word marks. Where rows are not counts, each fit can have only one."""
        database, period = records.database, records.each([self.analysis.period])
        cutting = list(self.cutting.values()) if self.size else period
        figures = self._figures(records, cutting)
        ways = (
            self._ways(records, figures, len(cutting), False) if self.size else [range(len(period))]
        )
        for way in ways:
            tolerance = self._tolerance(records)
            found = database.table(
                "checks/summed_totals", figures=figures, way=way, tolerance=tolerance
            )
            if database.counts([statement("session/select", table=found)])[0]:
                return found
        return None

    def _ways(self, records: Records, figures: Sql, columns: int, are_marked: bool) -> list:
        found = records.database.rows(
            "checks/ways_to_add_up",
            figures=figures,
            columns=columns,
            are_marked=are_marked,
            tolerance=ROUNDED,
        )
        return [[j for j in range(columns) if each.way >> j & 1] for each in found]

    def _tolerance(self, records: Records) -> float:
        is_whole = not self.size or records.ranges([self.size])[1][self.size].is_whole
        return EXACT if is_whole else ROUNDED

    def _figures(
        self,
        records: Records,
        cutting: list[Sql],
        labelled: Sql | None = None,
        words: list[str] | None = None,
    ) -> Sql:
        analysis = self.analysis
        return statement(
            "marts/figures",
            records=records.table,
            size=records[self.size or analysis.outcome],
            events=records[analysis.outcome] if analysis.size_column else 0,
            by=records.each(analysis.by),
            cutting=cutting,
            labelled=labelled,
            words=words,
        )
