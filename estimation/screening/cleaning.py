"""Mend what has one reading, and find the rows that are counted twice.

This is the half of the screening that changes the records, and that needs the columns which the
study does not use. So a tracked run does it before it writes the snapshot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from manyarms.estimation.errors import ROUTINE, Caution, InputError
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.labels import mend_labels, split_lists
from manyarms.estimation.screening.records import Records
from manyarms.estimation.screening.repeats import repeated_rows
from manyarms.estimation.screening.totals import without_totals
from manyarms.sql import Sql, statement
from manyarms.sql.database import Database

TOTAL = "a total of other rows"  # the reason for which such rows are set aside
YEAR_FIRST = "%Y%m%d"
EARLIEST, LATEST = 1900_00_00, 2100_00_00  # days written as digits


@dataclass(frozen=True)
class Cleaned:
    """The mended records, without any totals."""

    records: Records
    findings: list[Caution]
    totals: Sql | None  # a table of the `_row` of each total
    total_rows: int


def clean(records: Records, analysis: Analysis, earlier: Sequence[Caution] = ()) -> Cleaned:
    """Run the rules on labels, totals and repeats. `earlier` has the findings of the reading."""
    findings = list(earlier)
    _check_lists(records, analysis)
    records = split_lists(records, analysis, findings)
    records = _with_digit_dates(records, analysis, findings)
    records, totals = without_totals(records, analysis, findings)
    records = mend_labels(records, analysis, findings)
    if not any(each.code in ("copied_files", "join_repeats") for each in earlier):
        findings += repeated_rows(records, analysis)
    count = records.database.counts([statement("session/select", table=totals)])[0] if totals else 0
    return Cleaned(records, findings, totals, count)


def digit_date_forms(database: Database, values: Sql, forms: dict[str, int]) -> list[str]:
    """Say in which `forms` all the `values` are dates. With the year first, no other counts."""
    found = [x.form for x in database.rows("checks/digit_dates", values=values, forms=forms)]
    return [YEAR_FIRST] if YEAR_FIRST in found else found


def _check_lists(records: Records, analysis: Analysis) -> None:
    for name in records.columns:
        if records.contents(name) == "lists" and name not in analysis.list_columns:
            raise InputError(
                'Column "{}" holds lists, so its one role can be that of a covariate or a vector '
                "treatment. If it is the treatment, set kind to vector.",
                name,
            )


def _with_digit_dates(records: Records, analysis: Analysis, findings: list[Caution]) -> Records:
    """Read a covariate whose numbers are all like 20230131 as dates."""
    names = [*analysis.covariates, *analysis.level_covariates, *filter(None, [analysis.duration])]
    names = [x for x in names if records.contents(x) == "numbers" and x not in records.declared]
    if not names:
        return records
    database, dates = records.database, {}
    first = database.one("marts/first_values", records=records.table, columns=records.each(names))
    suspects = [x for x, value in zip(names, first.values, strict=True) if (value or 0) > EARLIEST]
    for name, ends in records.ranges(suspects)[1].items() if suspects else ():
        values = statement(
            "session/project", table=records.table, columns={Sql("value"): records[name]}
        )
        if not ends.lies_within(EARLIEST, LATEST) or not digit_date_forms(
            database, values, {YEAR_FIRST: 8}
        ):
            continue
        if name == analysis.duration:
            raise InputError(
                '"{}" holds dates written as digits, and a duration is a length of time. Subtract '
                "the first day from the last in a query.",
                name,
            )
        dates[name] = statement("typing/digit_date", digits=records[name])
        text = f'The numbers of "{name}" are all dates such as 20230131, and were read so.'
        findings.append(Caution(ROUTINE, text, name))
    return records.mended(dates)
