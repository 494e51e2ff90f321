"""Find rows that are there twice, by their content."""

from collections.abc import Iterator

from manyarms.estimation.errors import Caution
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Records
from manyarms.sql import statement


def repeated_rows(records: Records, analysis: Analysis) -> Iterator[Caution]:
    """Report far more identical rows than chance gives. With a key, its own check does."""
    database, columns = records.database, [*records.columns.values(), *records.others.values()]
    identical = statement("checks/identical_rows", records=records.table, columns=columns)
    if analysis.key or not database.counts([identical])[0]:
        return
    roles = records.each(x for x in (*analysis.columns, *analysis.by) if x != analysis.outcome)
    for found in database.rows(
        "checks/repeated_rows",
        records=records.table,
        outcome=records[analysis.outcome],
        level=records.each(analysis.level_columns),
        fit=records.each([*analysis.by, analysis.period]),
        size=records.get(analysis.size_column),
        roles=roles,
        covariates=records.each(analysis.covariates),
        others=set(columns) - set(roles) - {records[analysis.outcome]},
        is_clustered=bool(analysis.cluster),
    ):
        text = (
            f"{found.rows:,} rows are identical to another, far more than chance would give. If "
            "they are copies they are counted twice, and the intervals are too narrow: remove "
            "them. If not, name the columns that identify a record as key."
        )
        yield Caution("repeated_rows", text)
